"""How often each rule detects a regime shift on a branch, and how often falsely.

`python -m benchmarks.shifts [REPLICATES]` prints the table so far after each replicate, so it can be stopped at any
time. Each replicate has a new pure-birth tree, scaled to a height of 1, and its own seed. A branch is a false
positive if both ends were in the same regime, even if it left that regime in between.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from dendropy_qbd import QBDTraitModel, QBDWarning, Regimes, simulate
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.shifts import compute_shift_evidence

from .common import print_table, simulate_yule_tree

# The truth and its parameters, the model that is fitted, and the number of tips.
CASES = {
    "BM, as rates": ("BM", [1.0], "HiddenRates", 50),
    "BM, as optima": ("BM", [1.0], "HiddenOptima", 50),
    "rates that switch often": ("HiddenRates", [0.2, 2.0, 10.0], "HiddenRates", 100),
    "optima that switch seldom": ("HiddenOptima", [1.0, 4.0, -1.5, 1.5, 0.5], "HiddenOptima", 50),
    "one clade 20 times as fast": ("BMS", {"sigma2_fast": 20.0, "sigma2_slow": 1.0}, "HiddenRates", 100),
}
CLADE_FRACTION = 0.25
BAYES_FACTOR_THRESHOLD = 20.0


def paint_clade(tree, tip_count):
    clade = min(tree.internal_nodes()[1:], key=lambda node: abs(len(node.leaf_nodes()) - CLADE_FRACTION * tip_count))
    names = [tip.taxon.label for tip in clade.leaf_nodes()]
    return Regimes.from_clades(tree, {"fast": names}, background="slow", stem=0.5)


def evaluate_rules(case, replicate):
    """Return, for each rule, whether it selects any branch, and whether it selects a false positive."""
    truth, params, model, tip_count = CASES[case]
    rng = np.random.default_rng([list(CASES).index(case), replicate])
    tree = simulate_yule_tree(tip_count, rng)
    tree.scale_edges(1 / tree.max_distance_from_root())
    regimes = paint_clade(tree, tip_count) if truth == "BMS" else None
    data = simulate(tree, truth, params, levels="exact", regimes=regimes, rng=rng)
    branches, baseline, _ = compute_shift_evidence(
        get_fit(QBDTraitModel(tree, data.tips, model, levels="exact").fit(n_jobs=1, progress=False))
    )
    phase = dict(zip(data.nodes["node"], data.nodes["phase"], strict=True))
    is_false_positive = np.array([phase[node] == phase[node.parent_node] for node in branches["node"]])
    is_likely, is_strong = branches["probability"] > 0.5, branches["bayes_factor"] >= BAYES_FACTOR_THRESHOLD
    rules = {
        "more likely than not": is_likely,
        f"factor of {BAYES_FACTOR_THRESHOLD:g}": is_strong,
        "both, and regimes favoured": is_likely & is_strong & (baseline is None),
        "stands_out": branches["stands_out"],
    }
    return [
        {"case": case, "rule": rule, "any": selected.any(), "false positive": (selected & is_false_positive).any()}
        for rule, selected in rules.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replicates", type=int, nargs="?", default=40)
    warnings.simplefilter("ignore", QBDWarning)
    results = []
    for replicate in range(parser.parse_args().replicates):
        results += [row for case in CASES for row in evaluate_rules(case, replicate)]
        table = pd.DataFrame(results).groupby(["case", "rule"], sort=False).sum().reset_index()
        print_table(f"Of {replicate + 1} sets, those in which a rule selects a branch", table)


if __name__ == "__main__":
    main()
