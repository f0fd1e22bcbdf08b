"""Tests and intervals for a binary or count response: `python -m benchmarks.discrete_slopes [SETS]`.

The predictor is Brownian motion with a variance of 1 at the tips of a pure-birth tree. Each set has two responses with
the same residuals, one with a slope of 0. The GLM is the same model with no residuals.
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd

from dendropy_qbd import QBDError, QBDWarning, datasets, regress, simulate

from .common import print_table, simulate_yule_tree
from .studies import average_by_cell, build_study_parser, collect_records

TURTLES_CASE = "binary, lambda 0.6, on the turtles' tree"
TRUTHS = {
    "binary, lambda 0.9": ("binary", 0.9, 0.1),
    "count": ("count", 0.5, 0.1),
    TURTLES_CASE: ("binary", 0.6, 0.4),
}
"""The family, and the phylogenetic and independent variances of the residual at the tips."""
_GLM_FIXED = {"binary": {"lambda": 0.0}, "count": {"sigma2": 0.0, "se": 0.0}}
_INTERCEPTS = {"binary": 0.0, "count": 1.0}
_SLOPE = 0.5


def simulate_data(truth, tip_count, seed):
    family, phylogenetic_variance, independent_variance = TRUTHS[truth]
    rng = np.random.default_rng([list(TRUTHS).index(truth), tip_count, seed])
    tree = datasets.load("turtles").tree if truth == TURTLES_CASE else simulate_yule_tree(tip_count, rng)
    rate = {"sigma2": 1 / tree.max_distance_from_root()}
    x, residual = (simulate(tree, "BM", rate, root=0.0, rng=rng).tips for _ in range(2))
    table = pd.DataFrame({"x": x})
    latent = (
        _INTERCEPTS[family]
        + phylogenetic_variance**0.5 * residual
        + rng.normal(0, independent_variance**0.5, tip_count)
    )
    for name, value in {"null": latent, "sloped": latent + _SLOPE * x}.items():
        table[name] = 1 * (value > 0) if family == "binary" else rng.poisson(np.exp(value))
    return tree, table, family


def create_record(truth, tip_count, seed):
    """Run one set. Rates are percentages. Return None if the data are rejected, as when all responses are equal."""
    warnings.simplefilter("ignore", QBDWarning)
    tree, table, family = simulate_data(truth, tip_count, seed)
    start_time, record = time.process_time(), {}
    for (name, fixed), response in product(
        {"phylogenetic": None, "GLM": _GLM_FIXED[family]}.items(), ("null", "sloped")
    ):
        column_name = f"{'rejects 0' if response == 'null' else 'covers'}, {name}"
        try:
            fit = regress(tree, f"{response} ~ x", table, family=family, fixed=fixed, progress=False)
        except QBDError:
            record[column_name] = None
            continue
        slope = fit.coefficients.loc["x"]
        record[column_name] = 100 * int(
            slope["p_value"] < 0.05 if response == "null" else slope["lower"] < _SLOPE < slope["upper"]
        )
    return record | {"invalid data": 100 * (None in record.values()), "CPU seconds": time.process_time() - start_time}


def main():
    arguments = build_study_parser(__doc__, "discrete_slopes", 300, TRUTHS).parse_args()
    cells = [
        (truth, tip_count)
        for truth in arguments.truths
        for tip_count in ((226,) if truth == TURTLES_CASE else (50, 200))
    ]
    records = collect_records(create_record, cells, arguments)
    print_table("Binary and count responses", average_by_cell(records))


if __name__ == "__main__":
    main()
