"""Coefficients, errors and tests, against dense matrices and other programs."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, datasets, regress, simulate

from ...io.test_interoperability import require_package, run_program
from ...support import (
    DATA,
    generate_random_newick,
    get_dataset_paths,
    load_real_data,
    mark_long,
    parse_newick,
    read_reference,
)
from .dense import build_dense_covariance, build_design_matrix, solve_dense_gls

FORMULA = "y ~ log(x) + diet"
PHYLOLM = pd.read_csv(DATA / "regressions.csv").groupby(["dataset", "formula", "model"])


@pytest.mark.parametrize("key", list(PHYLOLM.groups), ids=lambda key: f"{key[0]}-{key[2]}")
def test_fits_equal_phylolm(key):
    (tree, table), expected = load_real_data(key[0]), PHYLOLM.get_group(key)
    fit = regress(tree, key[1], table, key[2])
    assert fit.n == expected["n"].iloc[0]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"].iloc[0], abs=1e-3)
    assert fit.r_squared == pytest.approx(expected["r_squared"].iloc[0], rel=1e-3)
    for column in ("estimate", "se", "p_value"):
        assert_allclose(fit.coefficients[column], expected[column], rtol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "expected", list(read_reference("hidden_regressions").itertuples()), ids=lambda expected: expected.dataset
)
def test_hidden_regimes_reach_the_reference_likelihoods(expected):
    tree, table = load_real_data(expected.dataset)
    fit = regress(tree, expected.formula, table, expected.model)
    assert fit.log_likelihood > expected.log_likelihood - 1e-3
    assert fit.coefficients["estimate"].iloc[1] == pytest.approx(expected.slope, abs=0.1 * expected.se)
    assert fit.coefficients["se"].iloc[1] == pytest.approx(expected.se, rel=0.25)


def test_lambda_equals_nlme():
    require_package(shutil.which("Rscript"), "r-cran-ape")
    script = """
    suppressMessages({library(ape); library(nlme)}); paths <- commandArgs(TRUE)
    tree <- read.tree(paths[1]); data <- read.csv(paths[2]); data$taxon <- data[[1]]
    fit <- gls(log(home_range) ~ log(body_mass), data, corPagel(0.8, tree, form = ~taxon), method = "ML")
    cat(logLik(fit), summary(fit)$tTable[, c(1, 2, 4)])
    """
    value, *table = map(float, run_program("Rscript", "-e", script, *map(str, get_dataset_paths("mammals"))).split())
    tree, traits = datasets.load("mammals")
    fit = regress(tree, "log(home_range) ~ log(body_mass)", traits, "Lambda")
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    assert_allclose(fit.coefficients[["estimate", "se", "p_value"]].T.to_numpy().ravel(), table, rtol=1e-3)


@pytest.mark.parametrize("errors", [None, 0.3])
@pytest.mark.parametrize("model", ["BM", "OU", "Lambda", "BM+noise"])
def test_fossils_polytomies_and_errors_equal_a_dense_matrix(case, model, errors):
    tree, table = case
    table = table.assign(x=table["x"].mask(table.index == "t4"))
    fit, used = (
        regress(tree, FORMULA, table, model, se=errors, fixed={"alpha": 0.7} if model == "OU" else None),
        table.dropna(),
    )
    covariance = build_dense_covariance(tree, used.index, fit.residual_fit.params, errors or 0.0)
    estimates, estimate_cov, squares, value = solve_dense_gls(
        covariance, build_design_matrix(used), used["y"].to_numpy()
    )
    assert (fit.n, fit.k) == (29, 4 + 1 + (model in ("Lambda", "BM+noise")))
    assert fit.log_likelihood == pytest.approx(value, abs=1e-8) == fit.residual_fit.log_likelihood
    assert_allclose(fit.coefficients["estimate"], estimates, rtol=1e-5)
    assert_allclose(fit.coefficients["se"], np.sqrt(np.diag(estimate_cov) * 29 / 25), rtol=1e-5)
    assert_allclose(fit.residuals, used["y"] - build_design_matrix(used) @ estimates, atol=1e-5)
    null_squares = solve_dense_gls(covariance, np.ones((29, 1)), used["y"].to_numpy())[2]
    assert fit.r_squared == pytest.approx(1 - squares / null_squares, rel=1e-5)


def test_terms_are_the_f_tests_of_nested_models(case):
    tree, table = case
    fit = regress(tree, "y ~ log(x) * diet", table, "BM")
    covariance, additive = build_dense_covariance(tree, table.index, {"sigma2": 1.0}), build_design_matrix(table)
    full = np.column_stack([additive, additive[:, 1:2] * additive[:, 2:]])

    def compute_rss(matrix):
        return solve_dense_gls(covariance, matrix, table["y"].to_numpy())[2]

    gains = [
        compute_rss(additive[:, [0, 2, 3]]) - compute_rss(additive),
        compute_rss(additive[:, :2]) - compute_rss(additive),
        compute_rss(additive) - compute_rss(full),
    ]
    statistics = np.array(gains) / [1, 2, 2] / (compute_rss(full) / 24)
    assert fit.terms["df"].tolist() == [1, 2, 2]
    assert_allclose(fit.terms["p_value"], stats.f.sf(statistics, [1, 2, 2], 24), rtol=1e-6)


@pytest.mark.parametrize("model", ["BM", "OU"])
def test_a_mean_for_each_level_is_the_same_model(case, model):
    tree, table = case
    treatment, means = (regress(tree, formula, table, model) for formula in ("y ~ diet", "y ~ 0 + diet"))
    first, *others = treatment.coefficients["estimate"]
    assert_allclose(means.coefficients["estimate"], [first, *(first + np.array(others))], rtol=1e-5)
    assert_allclose(
        [means.k, means.r_squared, *means.terms.iloc[0]],
        [treatment.k, treatment.r_squared, *treatment.terms.iloc[0]],
        rtol=1e-4,
    )


@pytest.mark.parametrize("model", ["BM", "OU"])
def test_a_line_through_the_origin(case, model):
    tree, table = case
    fit = regress(tree, "y ~ x - 1", table, model, fixed={"alpha": 0.5} if model == "OU" else None)
    covariance = build_dense_covariance(tree, table.index, fit.residual_fit.params)
    estimates, estimate_cov, _, value = solve_dense_gls(covariance, table[["x"]].to_numpy(), table["y"].to_numpy())
    assert_allclose([fit.k, fit.log_likelihood], [2, value])
    assert_allclose(fit.coefficients.iloc[0, :2], [estimates[0], (estimate_cov[0, 0] * 30 / 29) ** 0.5], rtol=1e-5)


@pytest.mark.parametrize("model", ["BM", "OU", "White", "Trend", "EB"])
def test_intercept_only_matches_a_single_trait_fit(model):
    tree = parse_newick(generate_random_newick(np.random.default_rng(1), 40))
    trait = simulate(tree, "OU", [1.0, 0.6, 3.0], rng=1).tips
    expected, fit = GaussianTraitModel(tree, trait, model).fit(), regress(tree, "y ~ 1", {"y": trait}, model)
    assert (fit.k, fit.log_likelihood) == (expected.k, pytest.approx(expected.log_likelihood, abs=1e-6))
    assert fit.r_squared == 0
    if model != "White":
        assert fit.coefficients["estimate"].iloc[0] == pytest.approx(expected.ancestral_states()["mean"][0], abs=1e-3)


@pytest.mark.parametrize("model", ["BMS", "OUM", "OUMV+noise", "HiddenOptima"])
def test_no_other_slope_does_better_under_regimes(mammals, model):
    traits = np.log(datasets.load("mammals").traits)
    regimes = Regimes.from_clades(mammals, {"carnivore": ("U._maritimus", "P._leo")}, background="other")
    fit = regress(mammals, "home_range ~ body_mass", traits, model, regimes=regimes)
    slope, error = fit.coefficients.iloc[1, :2]

    def fit_at_slope(slope):
        residuals = traits["home_range"] - slope * traits["body_mass"]
        if model.startswith("Hidden"):
            return QBDTraitModel(mammals, residuals, model, levels="exact").fit().log_likelihood
        return GaussianTraitModel(mammals, residuals, model, regimes=regimes).fit().log_likelihood

    assert fit.log_likelihood == pytest.approx(fit_at_slope(slope), abs=2e-3)
    assert 0.2 < fit.log_likelihood - (fit_at_slope(slope - error) + fit_at_slope(slope + error)) / 2 < 0.8


def test_errors_are_in_the_units_of_the_column(case):
    tree, table = case
    table = table.assign(size=np.exp(table["y"]), error=0.3 * np.exp(table["y"]))
    logged, expected = (
        regress(tree, "log(size) ~ z", table, "BM", se="error"),
        regress(tree, "y ~ z", table, "BM", se=0.3),
    )
    assert_allclose(logged.coefficients, expected.coefficients, rtol=1e-5)


def test_units_and_offsets_change_no_test(case):
    tree, table = case
    rescaled = table.assign(y=1e-6 * table["y"] + 1, z=1e9 * table["z"] + 1e12)
    expected, actual = (regress(tree, "y ~ z + diet", data, "BM").terms for data in (table, rescaled))
    assert_allclose(expected, actual, rtol=1e-5)


def test_many_trees_are_pooled_by_rubins_rules(case):
    table = case[1]
    trees = [parse_newick(generate_random_newick(np.random.default_rng(seed), 30)) for seed in range(5)]
    per_tree = pd.DataFrame([regress(tree, FORMULA, table, "BM").coefficients.iloc[1] for tree in trees[1:]])
    pooled = regress(iter(trees), FORMULA, table, "BM", burnin=1).coefficients.iloc[1]
    between = 1.25 * per_tree["estimate"].var()
    total = (per_tree["se"] ** 2).mean() + between
    df = 1 / ((between / total) ** 2 / 3 + 1 / (27 / 29 * 26 * (1 - between / total)))
    assert_allclose(pooled[["estimate", "se"]], [per_tree["estimate"].mean(), total**0.5])
    assert pooled["p_value"] == pytest.approx(2 * stats.t.sf(abs(pooled["statistic"]), df))


def test_predictions_are_those_of_universal_kriging(case):
    tree, table = case
    masked = table.assign(y=table["y"].mask(table.index.isin(["t0", "t7"])))
    fit, used = (
        regress(tree, FORMULA, masked, "OU+noise", fixed={"alpha": 0.3, "se": 0.2}),
        masked["y"].notna().to_numpy(),
    )
    joint, matrix = build_dense_covariance(tree, table.index, fit.residual_fit.params), build_design_matrix(table)
    estimates, estimate_cov, *_ = solve_dense_gls(joint[np.ix_(used, used)], matrix[used], table["y"].to_numpy()[used])
    weights = joint[np.ix_(~used, used)] @ np.linalg.inv(joint[np.ix_(used, used)])
    mean = matrix[~used] @ estimates + weights @ (table["y"].to_numpy()[used] - matrix[used] @ estimates)
    adjusted = matrix[~used] - weights @ matrix[used]
    variance = np.diag(
        joint[np.ix_(~used, ~used)] - weights @ joint[np.ix_(used, ~used)] + adjusted @ estimate_cov @ adjusted.T
    )
    half_width = stats.t.ppf(0.975, 24) * np.sqrt(variance * 28 / 24)
    predicted = fit.predict()
    assert predicted.index.tolist() == ["t0", "t7"]
    assert_allclose(predicted, np.column_stack([mean, mean - half_width, mean + half_width]), rtol=1e-5)
    pd.testing.assert_frame_equal(fit.predict(table.loc[["t0", "t7"], ["x", "diet"]]), predicted)


@pytest.mark.parametrize("model", ["BM", *mark_long("HiddenRates")])
def test_new_species_has_the_linear_predictor_and_a_wider_interval(model):
    tree, traits = datasets.load("mammals")
    traits = traits.assign(home_range=traits["home_range"].mask(traits.index == traits.index[0]))
    fit = regress(tree, "log(home_range) ~ log(body_mass)", traits, model)
    mass = traits["body_mass"].iloc[0]
    new_species, known_tip = fit.predict({"body_mass": [mass]}).iloc[0], fit.predict().iloc[0]
    assert new_species["mean"] == pytest.approx(fit.coefficients["estimate"] @ [1, np.log(mass)], abs=1e-3)
    assert new_species["upper"] - new_species["lower"] > 1.5 * (known_tip["upper"] - known_tip["lower"])
