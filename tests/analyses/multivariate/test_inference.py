"""Correlations, slopes and the MANOVA, against dense matrices and R."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from dendropy_qbd import QBDWarning, TraitError, regress
from dendropy_qbd.analyses.multivariate import correlations, curvature, manova
from dendropy_qbd.analyses.multivariate import correlations as slopes
from dendropy_qbd.data.multivariate.inputs import read_inputs
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.optimize.multivariate.gaussian import fit_gaussian

from ...io.test_interoperability import require_package, run_program
from ...support import generate_random_newick, parse_newick
from ..regression.dense import build_dense_covariance

TIP_COUNT = 40
NAMES = [f"t{number}" for number in range(TIP_COUNT)]
TREE = parse_newick(generate_random_newick(np.random.default_rng(3), TIP_COUNT))
COVARIANCE = build_dense_covariance(TREE, NAMES, {"sigma2": 1.0})
CHOLESKY_FACTOR = np.linalg.cholesky(COVARIANCE)


def simulate_table(seed=0, noise=0.0, correlation=0.6, traits="abc"):
    rng, size = np.random.default_rng(seed), (TIP_COUNT, len(traits))
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(traits)))
    return pd.DataFrame(
        CHOLESKY_FACTOR @ rng.normal(size=size) @ mixing.T + rng.normal(0, noise, size), NAMES, list(traits)
    )


def add_predictors(table):
    return table.assign(x=np.random.default_rng(9).normal(2000, 3, TIP_COUNT), g=[*"pqrs"] * (TIP_COUNT // 4))


def fit_table(table, model="BM", **options):
    return fit_gaussian(build_gaussian_problem(model, read_inputs(TREE, table, **options).sample))


def compute_terms(table, on, model="BM"):
    inputs = read_inputs(TREE, table, on=on)
    return manova.build_manova_table(fit_gaussian(build_gaussian_problem(model, inputs.sample)), inputs.on.terms)


def test_exact_correlations_are_those_of_independent_contrasts():
    table = simulate_table()
    whitened = np.linalg.solve(CHOLESKY_FACTOR, np.column_stack([np.ones(TIP_COUNT), table]))
    contrasts = np.linalg.svd(whitened[:, :1])[0][:, 1:].T @ whitened[:, 1:]
    centered = np.linalg.svd(np.ones((TIP_COUNT, 1)))[0][:, 1:] @ contrasts
    for row in correlations.build_correlation_table(fit_table(table)).itertuples():
        expected = stats.pearsonr(*(centered[:, "abc".index(name)] for name in (row.trait_a, row.trait_b)))
        assert_allclose([row.estimate, row.p_value, row.lower, row.upper], [*expected, *expected.confidence_interval()])


def test_the_curvature_and_the_profile_give_the_exact_answers_where_there_are_some(monkeypatch):
    fit = fit_table(add_predictors(simulate_table()), on="x + g")
    pairs, slope_row = correlations.build_correlation_table(fit), slopes.estimate_slope(fit, "a", "c")
    assert_allclose(
        curvature.compute_correlation_errors(fit).correlations[0, 1],
        (1 - pairs["estimate"][0] ** 2) / TIP_COUNT**0.5,
        2e-3,
    )
    monkeypatch.setattr(slopes, "has_exact_tests", lambda fit: False)
    assert_allclose(slopes.estimate_slope(fit, "a", "c"), slope_row, 5e-3)


def test_expected_errors_equal_those_of_dense_matrices(monkeypatch):
    table = simulate_table(noise=0.5, traits="ab")
    table.iloc[:6, 0] = np.nan
    fit, is_observed = fit_table(table, "BM+noise"), table.notna().to_numpy().T.ravel()
    cells = [np.diag([1, 0]), np.diag([0, 1]), 1 - np.eye(2)]
    components = [np.kron(cell, COVARIANCE) for cell in cells] + [
        np.kron(cell, np.eye(TIP_COUNT)) for cell in cells[:2]
    ]
    components = np.array(components)[:, is_observed][:, :, is_observed]
    a, b, cross_rate = fit.params.rates[[0, 1, 0], [0, 1, 1]]
    scaled = np.linalg.solve(np.tensordot([a, b, cross_rate, *fit.params.noise], components, 1), components)
    jacobian = np.array([-cross_rate / a / 2, -cross_rate / b / 2, 1, 0, 0]) / (a * b) ** 0.5
    expected = jacobian @ np.linalg.solve(np.einsum("iab,jba->ij", scaled, scaled) / 2, jacobian)
    monkeypatch.setattr(curvature, "_MAX_OBSERVED_TRAITS", 0)
    assert curvature.compute_correlation_errors(fit).correlations[0, 1] == pytest.approx(expected**0.5, rel=2e-3)


def test_a_correlation_estimated_at_one_keeps_an_interval():
    fits = (fit_table(simulate_table(seed, 0.8, 0.95, "ab"), "BM+noise") for seed in range(20))
    row = next(row for fit in fits if (row := correlations.build_correlation_table(fit).iloc[0])["estimate"] > 0.9999)
    assert 0 < row["lower"] < 0.95
    assert row["upper"] == 1
    assert row["p_value"] < 0.01


def test_a_pair_that_few_species_have_gets_no_test():
    table = simulate_table(traits="ab")
    table.iloc[:18, 0] = table.iloc[21:, 1] = np.nan
    with pytest.warns(QBDWarning, match="Too few species have both traits .* 'a' with 'b'"):
        assert (
            correlations.build_correlation_table(fit_table(table))[["lower", "upper", "p_value"]].isna().all(axis=None)
        )


def test_a_slope_under_bm_is_that_of_regress():
    table = add_predictors(simulate_table())
    expected = regress(TREE, "a ~ b + x + g", table, "BM").coefficients.loc["b"]
    pd.testing.assert_series_equal(
        slopes.estimate_slope(fit_table(table, on="x + g"), "a", "b"), expected, check_names=False
    )


def test_noisy_slope_interval_matches_dense_profile():
    table = simulate_table(noise=0.4, traits="ab")
    fit = fit_table(table, "BM+noise")

    def compute_loss(free, slope):
        factor = np.array([[free[0], 0], [slope * free[0], free[1]]])
        covariance = np.kron(factor @ factor.T, COVARIANCE) + np.kron(np.diag(free[2:4] ** 2), np.eye(TIP_COUNT))
        residuals = (table.to_numpy() - free[4:]).T.ravel()
        return (residuals @ np.linalg.solve(covariance, residuals) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    for endpoint in slopes.estimate_slope(fit, "b", "a")[["lower", "upper"]]:
        decrease = (
            fit.log_likelihood + optimize.minimize(compute_loss, [1, 1, 0.4, 0.4, 0, 0], (endpoint,), tol=1e-3).fun
        )
        assert decrease == pytest.approx(
            TIP_COUNT / 2 * np.log1p(stats.t.ppf(0.975, TIP_COUNT - 2) ** 2 / (TIP_COUNT - 2)), abs=0.02
        )


def test_a_slope_on_nothing_but_noise_has_no_bounds():
    table = simulate_table(traits="ab").assign(a=np.random.default_rng(1).normal(size=TIP_COUNT))
    slope_row = slopes.estimate_slope(fit_table(table, "BM+noise"), "b", "a")
    assert (slope_row["lower"], slope_row["upper"]) == (-np.inf, np.inf)


def test_inference_is_invariant_to_units():
    def compute_statistics(table):
        fit = fit_table(table, "OU+noise", on="g", columns=list("abc"))
        pairs = correlations.build_correlation_table(fit)[["lower", "upper", "p_value"]].to_numpy().ravel()
        return [*pairs, slopes.estimate_slope(fit, "a", "b")["statistic"]]

    table = add_predictors(simulate_table(noise=0.4))
    assert_allclose(
        compute_statistics(table.assign(a=table["a"] * 1e6, b=table["b"] * 1e-5)), compute_statistics(table), 0.01, 1e-3
    )


@pytest.mark.parametrize(("y", "x", "message"), [("a", "z", "no trait 'z'"), ("a", "a", "two different")])
def test_a_slope_needs_two_of_the_traits(y, x, message):
    with pytest.raises(TraitError, match=message):
        slopes.estimate_slope(fit_table(simulate_table()), y, x)


def test_terms_equal_manova_in_r(tmp_path):
    require_package(shutil.which("Rscript"), "r-base")
    table = add_predictors(simulate_table())
    table.to_csv(tmp_path / "table.csv")
    np.savetxt(tmp_path / "root.txt", CHOLESKY_FACTOR)
    script = """
    setwd(commandArgs(TRUE)); d <- read.csv("table.csv"); L <- as.matrix(read.table("root.txt"))
    Y <- solve(L, cbind(d$a, d$b, d$c)); M <- solve(L, model.matrix(~ x * g, d))
    one <- M[, 1]; x <- M[, 2]; g <- M[, 3:5]; xg <- M[, 6:8]
    row <- function(formula, term) summary(manova(formula), test = "Wilks")$stats[term, c(1, 3, 6, 2)]
    options(digits = 12); in_order <- Y ~ 0 + one + x + g + xg
    cat(row(Y ~ 0 + one + g + x + xg, "x"), row(in_order, "g"), row(in_order, "xg"))
    """
    expected = np.array(run_program("Rscript", "-e", script, str(tmp_path)).split(), float).reshape(3, 4)
    assert_allclose(compute_terms(table, "x * g"), expected, 1e-5)


def test_terms_of_one_trait_are_those_of_regress():
    table = add_predictors(simulate_table(traits="a"))
    expected = regress(TREE, "a ~ x * g", table, "BM").terms
    pd.testing.assert_frame_equal(compute_terms(table, "x * g").drop(columns="wilks"), expected)


def test_the_likelihood_ratio_is_that_of_separate_fits():
    table = add_predictors(simulate_table(noise=0.4))
    table["a"] += 3.0 * (table["g"] == "p")
    full, *reduced = (
        fit_table(table, "BM+noise", on=on, columns=list("abc")).log_likelihood for on in ("x * g", "x + g", "g", "x")
    )
    decreases = [reduced[0] - reduced[1], reduced[0] - reduced[2], full - reduced[0]]
    species = manova._count_effective_species(fit_table(table, "BM+noise", on="x * g"))
    assert species < TIP_COUNT
    assert_allclose(-species / 2 * np.log(compute_terms(table, "x * g", "BM+noise")["wilks"]), decreases, atol=0.01)
