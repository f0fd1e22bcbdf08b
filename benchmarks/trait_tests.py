"""Tests and intervals for several traits: `python -m benchmarks.trait_tests [SETS]`.

Four traits have a variance of 1 at the tips of a pure-birth tree. The first two have a correlation of 0.7, the last two
of 0.5, and the other four pairs of 0. They are fitted on a Brownian predictor and a factor, which have no effect.
For a slope, y is 0.75 x plus a Brownian residual, and x is measured exactly or with noise.
"""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from dendropy_qbd import QBDWarning, multivariate, regress, simulate

from .common import print_table, simulate_yule_tree
from .studies import average_by_cell, build_study_parser, collect_records

_CORRELATIONS = np.array([[1, 0.7, 0, 0], [0.7, 1, 0, 0], [0, 0, 1, 0.5], [0, 0, 0.5, 1]])
_TRAITS = list("abcd")
_GAUSSIAN_MODELS = ["BM", "OU", "BM+noise", "OU+noise"]
_SLOPE, _RESIDUAL = 0.75, 0.5


def _simulate_brownian(tree, rng, count):
    rate = {"sigma2": 1 / tree.max_distance_from_root()}
    return pd.concat(
        [simulate(tree, "BM", rate, root=0.0, rng=rng).tips for _ in range(count)], axis=1, keys=range(count)
    )


def _to_percent(flags):
    return 100 * float(np.mean(flags))


def _contains_truth(intervals, truth):
    return (intervals["lower"] <= truth) & (truth <= intervals["upper"])


def evaluate_four_traits(tree, rng, noise):
    table = (_simulate_brownian(tree, rng, 4) @ np.linalg.cholesky(_CORRELATIONS).T).set_axis(_TRAITS, axis=1)
    table += rng.normal(0, noise, table.shape)
    size, liability = _simulate_brownian(tree, rng, 2).to_numpy().T
    table = table.assign(size=size, group=pd.qcut(liability, 3, labels=list("pqr")).astype(str))
    fit = multivariate(tree, table, _GAUSSIAN_MODELS, on="size + group", progress=False)
    pairs, truth = fit.correlations, _CORRELATIONS[np.triu_indices(len(_TRAITS), 1)]
    return {
        "rejects a correlation of 0": _to_percent(pairs["p_value"][truth == 0] < 0.05),
        "covers the others": _to_percent(_contains_truth(pairs, truth)[truth != 0]),
        "rejects a term": _to_percent(fit.terms["p_value"] < 0.05),
    }


def evaluate_slope(tree, rng, noise):
    traits = _simulate_brownian(tree, rng, 2)
    table = pd.DataFrame(
        {"x": traits[0] + rng.normal(0, noise, len(traits)), "y": _SLOPE * traits[0] + _RESIDUAL * traits[1]}
    )
    joint_slope = multivariate(tree, table, "BM+noise", progress=False).slope("y", "x")
    regression = regress(tree, "y ~ x", table, "BM+noise", progress=False)
    return {
        "slope": joint_slope["estimate"],
        "covers": _to_percent(_contains_truth(joint_slope, _SLOPE)),
        "slope, regress": regression.coefficients["estimate"]["x"],
        "covers, regress": _to_percent(_contains_truth(regression.coefficients.loc["x"], _SLOPE)),
        "note": _to_percent(any(note.kind == "noisy_predictor" for note in regression.notes)),
    }


FOUR_TRAIT_TRUTHS = {
    "BM": partial(evaluate_four_traits, noise=0.0),
    "BM with noise": partial(evaluate_four_traits, noise=0.3),
}
SLOPE_TRUTHS = {
    "exact predictor": partial(evaluate_slope, noise=0.0),
    "noisy predictor": partial(evaluate_slope, noise=0.15),
}
TRUTHS = FOUR_TRAIT_TRUTHS | SLOPE_TRUTHS


def create_record(truth, tip_count, seed):
    warnings.simplefilter("ignore", QBDWarning)
    rng, start_time = np.random.default_rng([list(TRUTHS).index(truth), tip_count, seed]), time.process_time()
    return TRUTHS[truth](simulate_yule_tree(tip_count, rng), rng) | {"CPU seconds": time.process_time() - start_time}


def main():
    arguments = build_study_parser(__doc__, "trait_tests", 250, TRUTHS).parse_args()
    records = collect_records(
        create_record, [(truth, tip_count) for truth in arguments.truths for tip_count in (50, 200)], arguments
    )
    for title, truths in {"Four traits": FOUR_TRAIT_TRUTHS, "A slope of 0.75": SLOPE_TRUTHS}.items():
        if selected := [record for record in records if record["truth"] in truths]:
            print_table(title, average_by_cell(selected))


if __name__ == "__main__":
    main()
