import numpy as np
import pytest

from dendropy_qbd import regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.likelihood.base.leave_one_out import drop_values

from .dense import build_dense_covariance, build_design_matrix, solve_dense_gls

FORMULA = "y ~ log(x) + diet"


@pytest.mark.parametrize("model", ["BM", "OU", "Lambda", "BM+noise"])
def test_influence_is_that_of_least_squares_without_each_tip(case, model):
    tree, table = case
    fit = regress(tree, FORMULA, table, model, fixed={"alpha": 0.3} if model == "OU" else None)
    actual, coefficients = fit.influence().loc[table.index], fit.coefficients
    covariance = build_dense_covariance(tree, table.index, fit.residual_fit.params)
    matrix, response = build_design_matrix(table), table["y"].to_numpy()
    for row, name in enumerate(table.index):
        keep_mask = np.arange(len(table)) != row
        submatrix = covariance[np.ix_(keep_mask, keep_mask)]
        estimates = solve_dense_gls(submatrix, matrix[keep_mask], response[keep_mask])[0]
        shifts = (estimates - coefficients["estimate"]) / coefficients["se"]
        assert actual.loc[name, shifts.index].to_numpy() == pytest.approx(shifts.to_numpy(), abs=1e-4)
        conditional_residual = covariance[row, keep_mask] @ np.linalg.solve(
            submatrix, response[keep_mask] - matrix[keep_mask] @ estimates
        )
        assert actual["expected"][name] == pytest.approx(matrix[row] @ estimates + conditional_residual, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        ("HiddenRates", {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 0.3}),
        ("BM+outliers", {"sigma2": 0.1, "se": 0.5, "outlier_share": 0.05, "outlier_sd": 4.0}),
    ],
)
def test_heavy_tailed_shifts_approximate_a_refit_without_the_tip(case, model, fixed):
    tree, table = case
    table.loc["t4", "y"] += 6
    fit = regress(tree, "y ~ log(x)", table, model, fixed=fixed)
    shifts, slope = fit.influence()["log(x)"], fit.coefficients.loc["log(x)"]
    for name in {"t4", *shifts.abs().nlargest(3).index}:
        reduced = regress(tree, "y ~ log(x)", table.drop(name), model, fixed=fixed).coefficients["estimate"]["log(x)"]
        assert shifts[name] == pytest.approx((reduced - slope["estimate"]) / slope["se"], rel=0.25, abs=0.03)
    uncertainty = get_state(fit).best.tree_fits[0].uncertainty
    problem, values = uncertainty.problem, uncertainty.values
    tips, total = np.flatnonzero(problem.data.measured), problem.compute_log_likelihood(values)
    expected = [
        total - problem.with_data(drop_values(problem.data, [tip])).compute_log_likelihood(values) for tip in tips
    ]
    assert problem.compute_predictive_log_densities(values)[tips] == pytest.approx(expected, abs=0.01)


def test_singleton_level_has_nan_influence_and_column_names_may_clash(case):
    tree, table = case
    table = table.rename(columns={"z": "residual"})
    table.loc["t2", "diet"] = "d"
    actual = regress(tree, "y ~ residual + diet", table, "BM").influence()
    assert actual.loc["t2"].isna().all()
    assert actual.drop("t2").notna().all().all()
    assert "residual (coefficient)" in actual


def test_over_many_trees_a_tip_keeps_its_name(case):
    tree, table = case
    other = tree.clone(1)
    other.ladderize(ascending=False)
    single, pooled = (regress(trees, FORMULA, table, "BM").influence() for trees in (tree, [tree, other]))
    assert pooled.to_numpy() == pytest.approx(single.to_numpy(), abs=1e-5)
