"""`python -m benchmarks.ancestors`: how often the 95% intervals of the oldest nodes cover their true values."""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, Regimes, simulate

from .common import print_table, restrict_to_one_thread, simulate_yule_tree

TIP_COUNT, OLDEST_NODE_COUNT = 50, 5
TRUTHS = {
    "BM": {"sigma2": 1.0},
    "OU": {"sigma2": 1.0, "alpha": 0.7, "theta": 0.0},
    "OUM": {"sigma2": 1.0, "alpha": 0.7, "theta_rest": 0.0, "theta_clade": 3.0},
    "HiddenOptima": {"sigma2": 1.0, "alpha": 2.0, "theta_1": 0.0, "theta_2": 4.0, "switch": 0.15},
}


def paint_clade(tree):
    """Paint the clade whose size is nearest to a third of the tips."""
    clade = min(tree.internal_nodes()[1:], key=lambda node: abs(len(node.leaf_nodes()) - TIP_COUNT / 3))
    tips = [tip.taxon.label for tip in clade.leaf_nodes()]
    return Regimes.from_clades(tree, {"clade": (tips[0], tips[-1])}, background="rest")


def measure_coverage(truth, fitted, replicate):
    rng = np.random.default_rng([zlib.crc32(truth.encode()), replicate])
    tree = simulate_yule_tree(TIP_COUNT, rng)
    regimes = paint_clade(tree) if fitted == "OUM" else None
    history = simulate(tree, truth, TRUTHS[truth], regimes=regimes if truth == "OUM" else None, levels="exact", rng=rng)
    if fitted == "HiddenOptima":
        model = QBDTraitModel(tree, history.tips, fitted, levels="exact")
    else:
        model = GaussianTraitModel(tree, history.tips, fitted, regimes=regimes)
    fit = model.fit(n_jobs=1)
    oldest = np.argsort([node.distance_from_root() for node in history.nodes["node"]], kind="stable")[
        : OLDEST_NODE_COUNT + 1
    ]

    def is_covered(result):
        states = result.ancestral_states()
        return history.nodes["value"].between(states["lower"], states["upper"]).to_numpy()[oldest]

    with_error, without_error = is_covered(fit), is_covered(model.fit(fixed=fit.params.to_dict(), n_jobs=1))
    true_alpha = is_covered(model.fit(fixed={"alpha": TRUTHS[truth].get("alpha", 0.0)}, n_jobs=1))
    return {
        "next oldest": with_error[1:].mean(),
        "with optima as known": without_error[1:].mean(),
        "root": with_error[0],
        "with the true alpha": true_alpha[0],
    }


def run_study(truth, fitted, set_count):
    fractions = pd.DataFrame([measure_coverage(truth, fitted, replicate) for replicate in range(set_count)])
    return {
        "truth": truth,
        "fitted": fitted,
        "sets": set_count,
        **fractions.mean(),
        "se": fractions["next oldest"].sem(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--single-optimum", type=int, default=300, help="data sets for each truth that is fitted as OU")
    parser.add_argument("--painted", type=int, default=100, help="data sets for each truth that is fitted as OUM")
    parser.add_argument("--hidden", type=int, default=10, help="data sets for HiddenOptima")
    counts = parser.parse_args()
    cases = [
        *((truth, "OU", counts.single_optimum) for truth in ("OU", "BM")),
        *((truth, "OUM", counts.painted) for truth in ("OUM", "BM")),
        ("HiddenOptima", "HiddenOptima", counts.hidden),
    ]
    warnings.simplefilter("ignore", QBDWarning)
    with restrict_to_one_thread():
        print_table(
            f"Coverage of the root and the next {OLDEST_NODE_COUNT} nodes",
            [run_study(*case) for case in cases if case[2]],
        )
