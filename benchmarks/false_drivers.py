"""The verdict on a driver whose true effect is known: `python -m benchmarks.false_drivers [SETS [TIPS]]`.

Each set has a new pure-birth tree. The driver and the trait are simulated with no grid, except under DrivenRate.
"""

import sys
import time
import warnings

import joblib
import numpy as np

from dendropy_qbd import Driver, QBDWarning, compare, simulate

from .common import print_table, simulate_yule_tree

TRUTHS = ("BM", "HiddenRates", "Correlated", "DrivenRate")
_RATE_RATIO = 10.0
_SWITCH_COUNT = 1.0  # On one lineage from the root to a tip.


def _simulate_trait(tree, truth, driver, rng):
    if truth == "HiddenRates":
        params = [1.0, _RATE_RATIO, _SWITCH_COUNT / tree.max_distance_from_root()]
        return simulate(tree, truth, params, levels="exact", rng=rng).tips
    if truth == "DrivenRate":
        half_width = 4 * (_RATE_RATIO * tree.max_distance_from_root()) ** 0.5
        options = {"driver": Driver(driver), "bounds": (-half_width, half_width), "levels": 401, "root": 0.0}
        return simulate(tree, truth, [1.0, _RATE_RATIO, 1.0], rng=rng, **options).tips
    independent = simulate(tree, "BM", [1.0], rng=rng).tips
    return independent + driver if truth == "Correlated" else independent


def run_replicate(truth, tip_count, seed):
    """Return the verdict's model, without "+noise", and the elapsed seconds."""
    warnings.simplefilter("ignore", QBDWarning)
    rng = np.random.default_rng([TRUTHS.index(truth), tip_count, seed])
    tree = simulate_yule_tree(tip_count, rng)
    driver = simulate(tree, "BM", [1.0], rng=rng).tips
    trait, start = _simulate_trait(tree, truth, driver, rng), time.perf_counter()
    verdict = compare(tree, trait, driver=driver, n_jobs=1).verdict
    selected = verdict.model.removesuffix("+noise") if "The driver matters" in verdict.sentence else "no effect"
    return selected, time.perf_counter() - start


def main(set_count=60, tip_count=100):
    rows = []
    for truth in TRUTHS:
        selected, times = zip(
            *joblib.Parallel(-1)(joblib.delayed(run_replicate)(truth, tip_count, seed) for seed in range(set_count)),
            strict=True,
        )
        counts = {name: selected.count(name) for name in ("no effect", "Correlated", "DrivenRate", "DrivenOptimum")}
        rows.append({"truth": truth, **counts, "median seconds": np.median(times), "slowest": max(times)})
    print_table(f"The verdict on the driver, in {set_count} sets of {tip_count} tips", rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
