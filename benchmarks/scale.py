"""How often the default comparison takes logarithms, and how often it then selects regimes or jumps.

`python -m benchmarks.scale [SETS] [--tips 50 200] [--file build/scale.jsonl]` can be stopped and resumed, like `trust`.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, compare, simulate
from dendropy_qbd.data.study import create_study
from dendropy_qbd.diagnostics.scale import measure_log_gain
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models.hypotheses import Complexity

from .common import print_table, simulate_yule_tree
from .studies import build_study_parser, collect_records

PUBLISHED_SEED = 2000  # The rule was designed on lower seeds.


def corrupt_values(trait, count, factor, rng):
    trait.iloc[rng.choice(len(trait), count, replace=False)] *= factor
    return trait


# Each from Brownian motion that starts at 0, and has a standard deviation of 1 at the tips.
LOGNORMAL_TRUTHS = {
    "mild lognormal": lambda bm, _: np.exp(bm / 2),
    "strong lognormal": lambda bm, _: np.exp(1.5 * bm),
}
NULL_TRUTHS = {
    "BM from 3": lambda bm, _: 3 + bm,
    "BM from 5": lambda bm, _: 5 + bm,
    "BM from 10, one value tenfold": lambda bm, rng: corrupt_values(10 + bm, 1, 10, rng),
}
TRUTHS = LOGNORMAL_TRUTHS | NULL_TRUTHS


def simulate_data(truth, tip_count, seed):
    rng = np.random.default_rng([list(TRUTHS).index(truth), tip_count, seed])
    tree = simulate_yule_tree(tip_count, rng)
    tree.scale_edges(1 / tree.max_distance_from_root())
    return tree, TRUTHS[truth](simulate(tree, "BM", [1.0], root=0.0, rng=rng).tips, rng)


def create_record(truth, tip_count, seed):
    """Run one set, without the comparison of untransformed values where that is slow and its outcome is not needed.

    A null set with no gain cannot be logged. A lognormal set with a robust gain is logged whenever the untransformed
    values give regimes or jumps, so the verdict on its logarithms is an upper bound on that error.
    """
    tree, trait = simulate_data(truth, tip_count, seed)
    log_gain = measure_log_gain(create_study(tree, trait))
    if truth in NULL_TRUTHS and log_gain is None:
        return {"logged": False}
    transform = "log" if truth in LOGNORMAL_TRUTHS and log_gain and log_gain.is_robust else None
    with warnings.catch_warnings(action="ignore", category=QBDWarning):
        comparison = compare(tree, trait, transform=transform, n_jobs=1, progress=False)
    reported = get_fit(comparison[comparison.verdict.model])
    if truth in NULL_TRUTHS:
        return {"logged": reported.study.options.transform == "log"}
    return {"regimes or jumps": reported.hypothesis.complexity >= Complexity.JUMPS}


def main():
    parser = build_study_parser(__doc__, "scale", 100, TRUTHS, PUBLISHED_SEED)
    parser.add_argument("--tips", type=int, nargs="+", default=[50, 200])
    arguments = parser.parse_args()
    if records := collect_records(create_record, list(product(arguments.truths, arguments.tips)), arguments):
        table = pd.DataFrame(records).drop(columns="seed").assign(sets=1)
        print_table("The scale", table.groupby(["truth", "tips"], as_index=False).sum(min_count=1))


if __name__ == "__main__":
    main()
