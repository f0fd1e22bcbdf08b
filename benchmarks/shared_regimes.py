"""The verdict on four correlated traits: `python -m benchmarks.shared_regimes [SETS]`.

Each set has a new pure-birth tree, on which a trait's standard deviation from the root is 1. The first and the last
trait are unrelated, and the others have a correlation of 0.5.
"""

import time
import warnings

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, Regimes, multivariate, simulate

from .common import print_table, simulate_yule_tree
from .studies import average_by_cell, build_study_parser, collect_records

NOISY, OUTLIER, SHIFT, TERM = "BM with noise", "BM with one wrong value", "a tenfold change", "BM, with a term"
TRUTHS = {"BM": (50, 200), NOISY: (50, 200), OUTLIER: (50, 200), SHIFT: (50,), TERM: (50, 200)}
"""Maps each truth to its numbers of tips."""
_CORRELATIONS = np.array([[1, 0.5, 0.5, 0], [0.5, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0, 0.5, 0.5, 1]])
_NOISE, _CLADE_FRACTION = 0.25, 0.25


def simulate_data(truth, tip_count, seed):
    """Simulate one set. Any tenfold change is in the clade whose size is nearest to a quarter of the tips."""
    rng = np.random.default_rng([list(TRUTHS).index(truth), tip_count, seed])
    tree = simulate_yule_tree(tip_count, rng)
    rate = 1 / tree.max_distance_from_root()
    model, params, options = "BM", {"sigma2": rate}, {}
    if truth == SHIFT:
        clade = min(tree.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - _CLADE_FRACTION * tip_count))
        regimes = Regimes.from_clades(
            tree, {"fast": [tip.taxon.label for tip in clade.leaf_nodes()]}, background="slow"
        )
        model, params, options = "BMS", {"sigma2_fast": 10 * rate, "sigma2_slow": rate}, {"regimes": regimes}
    unrelated = pd.concat([simulate(tree, model, params, rng=rng, **options).tips for _ in range(5)], axis=1)
    values = unrelated.to_numpy()[:, :4] @ np.linalg.cholesky(_CORRELATIONS).T
    if truth == NOISY:
        values += rng.normal(0, _NOISE, values.shape)
    if truth == OUTLIER:
        values[rng.integers(tip_count), rng.integers(4)] += rng.choice([-1, 1]) * np.log(10)
    table = pd.DataFrame(values, unrelated.index, [*"abcd"])
    return tree, table.assign(x=unrelated.iloc[:, 4]) if truth == TERM else table


def create_record(truth, tip_count, seed):
    """Run one set. Rates are percentages."""
    warnings.simplefilter("ignore", QBDWarning)
    tree, table = simulate_data(truth, tip_count, seed)
    start_time = time.process_time()
    fit = multivariate(tree, table, on="x" if truth == TERM else None, n_jobs=1, progress=False)
    seconds, correlations = time.process_time() - start_time, fit.correlations.set_index(["trait_a", "trait_b"])
    return {
        "selects regimes": 100 * fit.name.startswith("Hidden"),
        "selects outliers": 100 * fit.name.endswith("+outliers"),
        "rejects a correlation of 0": 100 * int(correlations["p_value"]["a", "d"] < 0.05),
        "rejects no effect": 100 * int(fit.terms["p_value"]["x"] < 0.05) if truth == TERM else None,
        "a model has not converged": 100 * (not fit.table["converged"].all()),
        "CPU seconds": seconds,
    }


def main():
    arguments = build_study_parser(__doc__, "shared_regimes", 100, TRUTHS).parse_args()
    cells = [(truth, tip_count) for truth in arguments.truths for tip_count in TRUTHS[truth]]
    print_table("The verdict on four traits", average_by_cell(collect_records(create_record, cells, arguments)))


if __name__ == "__main__":
    main()
