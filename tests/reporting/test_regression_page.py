"""The report on a regression: its intervals, its methods, its sections, and the call that repeats it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from dendropy_qbd import FitResult, Regimes, datasets, load_result, models, regress, simulate
from dendropy_qbd._utils.formatting import format_number
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.regression.report.methods import format_methods, format_regression_call
from dendropy_qbd.analyses.regression.report.residuals import (
    build_adequacy_section,
    build_joint_fit,
    build_parameter_section,
    build_shift_section,
    compute_residual_intervals,
)

from ..analyses.regression.conftest import case  # noqa: F401
from ..analyses.regression.dense import build_dense_covariance, build_design_matrix, solve_dense_gls
from ..io.test_interoperability import require_package, run_program
from ..support import DATA, generate_random_newick, get_dataset_paths, parse_newick
from .pages import render_report

FORMULA = "y ~ log(x) + diet"
CRITICAL_DECREASE = chi2.ppf(0.95, 1) / 2


@pytest.fixture
def case_with_signal(case):  # noqa: F811
    """The tree and table of `case`, with phylogenetic signal in the residuals."""
    tree, table = case
    return tree, table.assign(y=table["y"] + simulate(tree, "BM", {"sigma2": 1.0}, rng=1).tips, error=table["x"] / 50)


def compute_endpoints(fit):
    return compute_residual_intervals(get_state(fit).best.tree_fits[0]).endpoints[["lower", "upper"]]


def paint_fast_clade(tree, size):
    clade = min(tree.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - size))
    return Regimes.from_clades(tree, {"fast": [tip.taxon.label for tip in clade.leaf_nodes()]}, background="slow")


@pytest.mark.parametrize(("model", "other"), [("Lambda", "lambda"), ("BM+noise", "se"), ("OU", "alpha")])
def test_interval_matches_dense_profile(case_with_signal, model, other):
    tree, table = case_with_signal
    fit = regress(tree, FORMULA, table, model)

    def compute_decrease(sigma2):
        def compute_loss(value):
            covariance = build_dense_covariance(tree, table.index, {"sigma2": sigma2, other: value})
            return -solve_dense_gls(covariance, build_design_matrix(table), table["y"].to_numpy())[3]

        best = minimize_scalar(compute_loss, bounds=(0, 1 if other == "lambda" else 8), options={"xatol": 1e-7})
        return fit.log_likelihood + best.fun

    assert_allclose(
        [compute_decrease(endpoint) for endpoint in compute_endpoints(fit).loc["sigma2"]], CRITICAL_DECREASE, atol=2e-3
    )


def test_the_interval_of_lambda_is_that_of_the_profile_in_nlme():
    require_package(shutil.which("Rscript"), "r-cran-ape")
    tree, table = datasets.load("mammals")
    fit = regress(tree, "log(home_range) ~ log(body_mass)", table, "Lambda")
    script = """
        suppressMessages({library(ape); library(nlme)}); given <- commandArgs(TRUE)
        tree <- read.tree(given[1]); data <- read.csv(given[2]); data$name <- data[[1]]
        held <- corPagel(as.numeric(given[3]), tree, form = ~name, fixed = TRUE)
        cat(logLik(gls(log(home_range) ~ log(body_mass), data, held, method = "ML")))"""
    lower = compute_endpoints(fit)["lower"]["lambda"]
    value = float(run_program("Rscript", "-e", script, *map(str, get_dataset_paths("mammals")), str(lower)))
    assert fit.log_likelihood - value == pytest.approx(CRITICAL_DECREASE, abs=1e-3)


def test_the_curvature_that_large_trees_use_agrees_with_the_profile():
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 2500))
    x, y = (simulate(tree, "BM", {"sigma2": 1}, se=1.0, rng=seed).tips for seed in range(2))
    fit = regress(tree, "y ~ x", pd.DataFrame({"x": x, "y": x + y}), "Lambda")
    regression_fit = get_state(fit).best.tree_fits[0]
    assert compute_residual_intervals(regression_fit).method == "curvature"
    profiles = FitResult(build_joint_fit(regression_fit)).intervals(["sigma2", "lambda"])[["lower", "upper"]]
    differences = (compute_endpoints(fit).loc[profiles.index] - profiles).div(
        profiles["upper"] - profiles["lower"], axis=0
    )
    assert_allclose(differences, 0, atol=0.03)


def test_the_intercept_is_no_parameter_of_the_residuals(case_with_signal):
    tree, table = case_with_signal
    regimes = paint_fast_clade(tree, 10)
    fit = regress(tree, FORMULA, table, "OUM", regimes=regimes)
    rows = {row[0]: row for row in build_parameter_section(get_state(fit)).blocks[0].rows}
    assert set(rows) == {"sigma2", "alpha", "theta_fast - theta_slow"}


def test_no_interval_is_claimed_if_all_parameters_are_fixed(case_with_signal):
    section = build_parameter_section(
        get_state(regress(case_with_signal[0], FORMULA, case_with_signal[1], "BM", fixed={"sigma2": 2}))
    )
    assert section.blocks[0].rows == [["sigma2", "2", "variance gained per unit time", "fixed"]]
    assert "interval" not in section.blocks[1].text + section.method


def reproduce_fit(fit, **variables):
    exec(format_regression_call(get_state(fit)), variables)
    return variables["fit"]


CALLS = {
    "default": lambda tree, table: {},
    "one error": lambda tree, table: {"model": ["BM", "White"], "se": np.float64(0.2)},
    "a column of errors": lambda tree, table: {"model": "Lambda", "se": "error", "stem": 0.5},
    "errors by taxon": lambda tree, table: {"model": "BM+noise", "se": table["error"].to_dict()},
    "estimated error": lambda tree, table: {"model": ["BM", "OU"], "se": "estimate", "rng": 4, "starts": 3},
    "named rows": lambda tree, table: {"model": {"it's": "BM", "three": models.HiddenRates(3)}, "starts": 1},
    "held": lambda tree, table: {"model": ["OU", "BM"], "fixed": {"alpha": 0.5}, "root": "ml"},
    "stationary": lambda tree, table: {"model": "OU", "root": "stationary"},
    "regimes": lambda tree, table: {"model": ["BMS", "OUM"], "regimes": paint_fast_clade(tree, 10)},
    "maps": lambda tree, table: {"model": "BMS", "regimes": [paint_fast_clade(tree, 10), paint_fast_clade(tree, 5)]},
    "no intercept": lambda tree, table: {"model": ["BM", "OU"], "formula": "y ~ 0 + x"},
    "a code for gaps": lambda tree, table: {"model": "BM", "missing": [table["x"].iloc[0]]},
    "specimens": lambda tree, table: {
        "model": "BM",
        "data": pd.concat([table, table.assign(y=table["y"] + table["z"] / 5)]),
        "specimens": True,
    },
    "trees": lambda tree, table: {
        "model": "Lambda",
        "tree": [tree, *(parse_newick(generate_random_newick(np.random.default_rng(seed), 30)) for seed in range(3))],
        "burnin": 0.25,
    },
}


@pytest.mark.parametrize("name", CALLS)
def test_the_call_gives_the_same_numbers_also_after_saving(case_with_signal, tmp_path, name):
    tree, table = case_with_signal
    arguments = {"tree": tree, "formula": FORMULA, "data": table} | CALLS[name](tree, table)
    fit = regress(**arguments)
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    call = format_regression_call(get_state(loaded))
    assert call == format_regression_call(get_state(fit))
    reproduced = reproduce_fit(
        loaded, **{variable: value for variable, value in arguments.items() if f"# {variable}:" in call}
    )
    pd.testing.assert_frame_equal(reproduced.table, fit.table)
    pd.testing.assert_frame_equal(reproduced.coefficients, fit.coefficients)


def test_a_regression_in_the_first_format_has_a_report_and_a_call(tmp_path):
    fit = load_result(DATA / "regression_v1.json")
    assert "sigma2" in render_report(fit, tmp_path).text["parameters"]
    tree, data = datasets.load("mammals")
    assert_allclose(reproduce_fit(fit, tree=tree, data=data).coefficients, fit.coefficients, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "expected", "forbidden"),
    [
        ("BM", ["by phylogenetic generalised least squares", "maximum likelihood"], ["curvature", "error of"]),
        ("Lambda", ["by phylogenetic generalised least squares", "Pagel's λ"], ["curvature"]),
        ("White", ["ordinary least squares"], ["generalised"]),
        ("OU+noise", ["Ornstein", "further normal error"], ["outliers", "We fixed"]),
        ("BM+outliers", ["not normal", "are outliers", "curvature"], ["by phylogenetic generalised"]),
        ("Jumps", ["not normal", "jumps at random", "curvature"], ["by phylogenetic generalised", "regime"]),
        ("HiddenRates", ["not normal", "regimes", "mixed with"], ["by phylogenetic generalised"]),
    ],
)
def test_the_methods_are_true_of_each_model(case_with_signal, model, expected, forbidden):
    methods = format_methods(get_state(regress(case_with_signal[0], FORMULA, case_with_signal[1], model)), [])
    assert [phrase for phrase in expected if phrase not in methods] == []
    assert [phrase for phrase in forbidden if phrase in methods] == []


def test_fast_clade_is_reported_and_brownian_residuals_are_not():
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 80))
    table = pd.DataFrame({name: simulate(tree, "BM", {"sigma2": 1}, rng=seed).tips for seed, name in enumerate("xy")})
    assert not build_adequacy_section(regress(tree, "y ~ x", table, "BM")).finding
    assert not build_shift_section(regress(tree, "y ~ x", table, "BM")).blocks
    assert "No branch stands out" in build_shift_section(regress(tree, "y ~ x", table, "HiddenRates")).blocks[0].text

    rates = {"sigma2_fast": 400, "sigma2_slow": 1}
    table["y"] = table["x"] + simulate(tree, "BMS", rates, regimes=paint_fast_clade(tree, 20), rng=2).tips
    assert "changes vary more in size" in build_adequacy_section(regress(tree, "y ~ x", table, "BM")).finding
    hidden = regress(tree, "y ~ x", table, "HiddenRates")
    section = build_shift_section(hidden)
    assert "faster" in section.finding
    strongest = hidden.residual_fit.shifts().nlargest(1, "bayes_factor")["probability"].item()
    assert float(section.blocks[1].rows[0][3].strip("<>% ")) == pytest.approx(100 * strongest, abs=1)


@pytest.mark.long
def test_the_whole_call_on_the_page_runs(case_with_signal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree, table = case_with_signal
    (tmp_path / "first").mkdir()
    page = render_report(regress(tree, "y ~ log(x) * diet", table, "Lambda"), tmp_path / "first")
    assert "Pagel's λ" in page.text["parameters"]
    variables = {"tree": tree, "data": table}
    exec(page.text["call"], variables)
    for name in ("slopes_1", "contrasts_1", "means_1", "contrasts_2"):
        assert all(format_number(value) in page.text[name.replace("_", "-")] for value in variables[name]["estimate"])
    assert page.text["methods"].count("Holm") == 1
    assert (tmp_path / "report.html").read_bytes() == (tmp_path / "first" / "report.html").read_bytes()


def test_page_without_predictors_ranks_models_and_mentions_no_terms(case, tmp_path):  # noqa: F811
    tree, table = case
    fit = regress(tree, "y ~ 1", table, ["BM", "White"])
    page = render_report(fit, tmp_path)
    assert fit.name == "White"
    assert f"{fit.table['delta']['BM']:.2f}" in page.text["models"]
    for forbidden in (
        "was not tested",
        "association",
        "R²",
        "Terms have",
        "predictors were",
        "evolve under",
        "Time is",
    ):
        assert forbidden not in page.full_text


def test_the_table_of_models_writes_p_as_the_sentences_do(case, tmp_path):  # noqa: F811
    tree, table = case
    fit = regress(tree, "y ~ z", table, ["BM", "White"])
    assert f"p = {fit.terms['p_value']['z']:.2g}" in render_report(fit, tmp_path).text["models"]


def test_groups_are_named_alike_in_every_table_and_in_the_caption(case, tmp_path):  # noqa: F811
    tree, table = case
    page = render_report(regress(tree, "y ~ z + factor(eggs)", table.assign(eggs=[102.0, 103.0] * 15), "BM"), tmp_path)
    assert "102 - 103" in page.text["contrasts-1"]
    assert "102" in page.text["means-1"]
    assert "102.0" not in page.text["means-1"]
    assert "y against z, and for each level of eggs the fitted line" in page.full_text
