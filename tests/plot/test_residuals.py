"""The diagnostics of a regression."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from dendropy_qbd import plot, regress, simulate
from dendropy_qbd._utils.state import get_state

from ..analyses.regression.conftest import case  # noqa: F401
from ..analyses.regression.dense import build_dense_covariance

FORMULA = "y ~ log(x) + diet"


def compute_residuals_and_order(fit, last=()):
    regression_fit = get_state(fit).best.tree_fits[0]
    last_mask = np.isin(
        np.arange(len(regression_fit.fit.problem.data.tree)), regression_fit.basis.nodes[fit.residuals.index.isin(last)]
    )
    return regression_fit.fit.problem.compute_sequential_residuals(regression_fit.fit.values, last_mask)[
        regression_fit.basis.nodes
    ], regression_fit.basis.nodes.argsort()


@pytest.mark.parametrize(
    ("model", "options"),
    [("BM", {"se": 0.3}), ("Lambda", {}), ("BM+noise", {}), ("OU", {"fixed": {"alpha": 0.7}})],
)
def test_the_residuals_are_those_of_a_dense_cholesky_factor(case, model, options):  # noqa: F811
    tree, table = case
    table = table.assign(y=table["y"] + simulate(tree, "BM", {"sigma2": 1.0}, rng=1).tips).drop(["t3", "t7"])
    fit = regress(tree, FORMULA, table, model, **options)
    residuals, order = compute_residuals_and_order(fit)
    covariance = build_dense_covariance(tree, table.index[order], fit.residual_fit.params, options.get("se", 0.0))
    expected = np.linalg.solve(np.linalg.cholesky(covariance), fit.residuals.iloc[order])
    assert_allclose(residuals[order], expected, atol=1e-8)

    # The last tip is conditioned on all the others.
    inverse = np.linalg.inv(covariance)
    leave_one_out = inverse[4] @ fit.residuals.iloc[order] / np.sqrt(inverse[4, 4])
    assert compute_residuals_and_order(fit, [table.index[order[4]]])[0][order[4]] == pytest.approx(leave_one_out)


@pytest.mark.parametrize(("model", "options"), [("White", {}), ("EB", {"stem": 1}), ("OU", {"root": "stationary"})])
def test_mean_squared_residual_is_one_at_the_maximum(case, model, options):  # noqa: F811
    residuals, _ = compute_residuals_and_order(regress(case[0], FORMULA, case[1], model, **options))
    assert np.mean(residuals**2) == pytest.approx(1, abs=1e-4)


def test_the_panels_show_fitted_values_and_quantiles(case):  # noqa: F811
    tree, table = case
    fit = regress(tree, FORMULA, table, "White")
    left, right = plot.diagnostics(fit).figure.axes
    scores = fit.residuals / np.sqrt(fit.residual_fit.params["sigma2"])
    assert_allclose(left.collections[0].get_offsets(), np.column_stack([table["y"] - fit.residuals, scores]))
    assert_allclose(right.collections[0].get_offsets()[:, 0], norm.ppf((scores.rank() - 0.375) / 30.25))
    assert not left.texts


@pytest.mark.parametrize(("model", "title"), [("Lambda", "Independent residual"), ("BM+outliers", "normal score")])
def test_outlier_is_labeled_in_both_panels(case, model, title):  # noqa: F811
    tree, table = case
    table.loc["t5", "y"] += 15
    figure, (ax, other) = plt.subplots(2)
    assert plot.diagnostics(regress(tree, FORMULA, table, model), ax=ax) is ax
    assert title in ax.get_ylabel()
    for panel in (ax, figure.axes[-1]):
        (name,) = (text for text in panel.texts if text.get_text() == "t5")
        assert name.xy[1] > panel.collections[0].get_offsets()[:, 1].max()
        assert panel.get_position().y0 > other.get_position().y1
