"""Tests of terms and notes over many trees, against references made from the trees one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dendropy_qbd import regress
from dendropy_qbd._utils.notes.regression import NO_SIGNAL

from ...support import filter_notes, generate_random_newick, parse_newick
from .dense import build_dense_covariance, build_design_matrix, solve_dense_gls

DIET = [2, 3]  # Among the coefficients.


def test_pooled_f_test_includes_between_tree_variance(case):
    table, tree_count, residual_df = case[1], 4, 30 - 4
    trees = [parse_newick(generate_random_newick(np.random.default_rng(seed), 30)) for seed in range(tree_count)]
    estimates, covariances = [], []
    for tree in trees:
        covariance = build_dense_covariance(tree, table.index, {"sigma2": 1.0})
        estimate, unscaled, squares, _ = solve_dense_gls(covariance, build_design_matrix(table), table["y"].to_numpy())
        estimates.append(estimate[DIET])
        covariances.append(unscaled[np.ix_(DIET, DIET)] * squares / residual_df)
    mean, between = np.mean(estimates, axis=0), (1 + 1 / tree_count) * np.cov(np.transpose(estimates))
    total = np.mean(covariances, axis=0) + between
    statistic = mean @ np.linalg.solve(total, mean) / len(DIET)
    # Barnard and Rubin (1999), for the coefficient that has the fewest degrees of freedom.
    fraction = np.diag(between) / np.diag(total)
    df = 1 / (fraction**2 / (tree_count - 1) + (residual_df + 3) / ((residual_df + 1) * residual_df * (1 - fraction)))
    expected = [len(DIET), statistic, stats.f.sf(statistic, len(DIET), df.min())]

    terms = regress(trees, "y ~ log(x) + diet", table, "BM").terms
    assert terms.loc["diet", ["df", "statistic", "p_value"]].tolist() == pytest.approx(expected, rel=1e-6)


def build_cherry_tree(pairs):
    return parse_newick("(" + ",".join(f"(t{a}:0.2,t{b}:0.2):1" for a, b in pairs) + ");")


@pytest.mark.parametrize("no_signal_count", range(5))
def test_pooled_note_counts_the_trees_that_emit_it(no_signal_count):
    rng = np.random.default_rng(0)
    x = rng.normal(size=24)
    table = pd.DataFrame({"x": x, "y": x + np.sort(rng.normal(size=24))}, [f"t{index}" for index in range(24)])
    signal_tree = build_cherry_tree((tip, tip + 1) for tip in range(0, 24, 2))
    no_signal_tree = build_cherry_tree((tip, 23 - tip) for tip in range(12))

    def collect_notes(trees):
        return filter_notes(regress(trees, "y ~ x", table, "OU"), "no_signal")

    (single_note,) = collect_notes(no_signal_tree)
    assert collect_notes(signal_tree) == []
    pooled = collect_notes([signal_tree] * (4 - no_signal_count) + [no_signal_tree] * no_signal_count)
    expected_note = single_note.replace(NO_SIGNAL(), f"On {no_signal_count} of the 4 trees: {NO_SIGNAL()}")
    assert pooled == ([expected_note] if no_signal_count else [])
