"""`python -m benchmarks.calibration`: how often `adequacy` rejects a true model, and `alpha`'s intervals cover."""

import argparse
import warnings
import zlib
from functools import partial

import joblib
import numpy as np
import pandas as pd

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, simulate

from .common import print_table, simulate_yule_tree

TRUTHS = {
    "BM": {"sigma2": 1.0},
    "OU": {"sigma2": 1.0, "alpha": 0.7, "theta": 0.0},
    "HiddenRates": {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 0.2},
}
SIZES = (50, 200)
ALPHAS = (0.2, 0.7)


def simulate_and_fit(name, params, tip_count, replicate):
    warnings.simplefilter("ignore", QBDWarning)
    rng = np.random.default_rng([zlib.crc32(name.encode()), tip_count, replicate])
    tree = simulate_yule_tree(tip_count, rng)
    if name == "HiddenRates":
        trait = simulate(tree, name, params, root=0.0, rng=rng, levels="exact").tips
        return QBDTraitModel(tree, trait, name, levels="exact").fit(n_jobs=1), rng
    trait = simulate(tree, name, params, root=0.0, rng=rng).tips
    return GaussianTraitModel(tree, trait, name).fit(n_jobs=1), rng


def measure_rejections(name, tip_count, replicate):
    fit, rng = simulate_and_fit(name, TRUTHS[name], tip_count, replicate)
    return {"truth": name, "tips": tip_count, **(fit.adequacy(rng=rng)["p_value"] <= 0.05)}


def measure_coverage(alpha, tip_count, replicate, replicates):
    fit, rng = simulate_and_fit("OU", TRUTHS["OU"] | {"alpha": alpha}, tip_count, replicate)

    def is_covered(**options):
        row = fit.intervals("alpha", **options).loc["alpha"]
        return row["lower"] <= alpha <= row["upper"]

    uncalibrated = is_covered()
    # A calibrated interval contains the uncalibrated one, so only the misses need simulating.
    calibrated = uncalibrated or is_covered(calibrated=True, replicates=replicates, rng=rng, n_jobs=1)
    return {"alpha": alpha, "tips": tip_count, "uncalibrated": uncalibrated, "calibrated": calibrated}


def run_study(title, trial, truths, set_count):
    cases = [(truth, tip_count, replicate) for truth in truths for tip_count in SIZES for replicate in range(set_count)]
    if cases:
        rows = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(trial)(*case) for case in cases))
        fractions = rows.groupby(list(rows.columns[:2]), sort=False).mean()
        print_table(f"{title}, of {set_count} data sets each", fractions.reset_index())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gaussian", type=int, default=200, help="data sets for the adequacy of BM and OU")
    parser.add_argument("--hidden", type=int, default=10, help="data sets for the adequacy of exact HiddenRates")
    parser.add_argument("--intervals", type=int, default=200, help="data sets for the coverage of alpha")
    parser.add_argument("--replicates", type=int, default=39, help="replicates for each calibrated endpoint")
    counts = parser.parse_args()
    run_study("Fraction rejected at 5%", measure_rejections, ["BM", "OU"], counts.gaussian)
    run_study("Fraction rejected at 5%", measure_rejections, ["HiddenRates"], counts.hidden)
    run_study(
        "Fraction of 95% intervals that cover alpha",
        partial(measure_coverage, replicates=counts.replicates),
        ALPHAS,
        counts.intervals,
    )
