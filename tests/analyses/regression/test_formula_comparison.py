"""Tables of formulas, and likelihood ratios between regressions."""

import shutil
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dendropy_qbd import ModelError, QBDWarning, compare_formulas, datasets, likelihood_ratio_test, load_result, regress
from dendropy_qbd.cli import main

from ...io.test_interoperability import require_package, run_program
from ...support import generate_random_newick, get_dataset_paths, list_note_kinds, parse_newick

FORMULAS = ["y ~ 1", "y ~ log(x)", "y ~ log(x) + diet", "y ~ log(x) * diet"]


@pytest.mark.parametrize(("model", "structure"), [("BM", "corBrownian(1,"), ("Lambda", "corPagel(0.8,")])
def test_criteria_and_ratios_equal_nlme(model, structure):
    require_package(shutil.which("Rscript"), "r-cran-ape")
    formulas = [f"log(home_range) ~ {rhs}" for rhs in ("log(body_mass)", "poly(log(body_mass), 3)")]
    script = f"""
    suppressMessages({{library(ape); library(nlme)}}); paths <- commandArgs(TRUE)
    tree <- read.tree(paths[1]); data <- read.csv(paths[2]); data$taxon <- data[[1]]
    a <- gls({formulas[0]}, data, {structure} tree, form = ~taxon), method = "ML")
    b <- gls({formulas[1]}, data, {structure} tree, form = ~taxon), method = "ML")
    test <- anova(a, b); cat(AIC(a), AIC(b), test$L.Ratio[2], test$`p-value`[2], diff(test$df))
    """
    expected = list(map(float, run_program("Rscript", "-e", script, *map(str, get_dataset_paths("mammals"))).split()))
    tree, traits = datasets.load("mammals")
    table = compare_formulas(tree, formulas, traits, model)
    test = likelihood_ratio_test(*(regress(tree, formula, traits, model) for formula in formulas))
    assert_allclose([*table["aic"][formulas], test.statistic, test.p_value, test.df], expected, atol=2e-4)


def test_every_formula_is_fitted_on_the_shared_tips(case):
    tree, table = case
    incomplete = table.assign(x=table["x"].mask(table.index == "t4"), diet=table["diet"].mask(table.index == "t7"))
    with pytest.warns(QBDWarning, match="2 tip.s. that only some .* leaves 28: .*t4"):
        ranked = compare_formulas(tree, FORMULAS, incomplete, ["BM", "Lambda"])
    assert ranked["aicc"].is_monotonic_increasing
    for formula, row in ranked.iterrows():
        expected_fit = regress(tree, formula, incomplete.dropna(), ["BM", "Lambda"])
        assert (row["model"], row["n"], row["aicc"]) == (expected_fit.name, 28, pytest.approx(expected_fit.aicc))


def test_a_stream_of_trees_gives_mean_likelihoods(case):
    tree, table = case
    trees = [tree, parse_newick(generate_random_newick(np.random.default_rng(4), 30))]
    per_tree = [compare_formulas(single_tree, FORMULAS, table, "BM")["log_likelihood"] for single_tree in trees]
    pooled = compare_formulas(iter(trees), FORMULAS, table, "BM")["log_likelihood"]
    assert_allclose(pooled[FORMULAS], (per_tree[0] + per_tree[1])[FORMULAS] / 2)


def test_responses_are_compared_by_value(case):
    tree, table = case
    assert len(compare_formulas(tree, ["log(x) ~ z", "np.log(x) ~ y"], table, "BM")) == 2
    for other in ("x ~ z", "log10(x) ~ z", "y ~ z"):
        with pytest.raises(ModelError, match="same left side"):
            compare_formulas(tree, ["log(x) ~ z", other], table, "BM")


@pytest.mark.parametrize("null", ["y ~ 1", "y ~ z - 1", "y ~ offset(0.3 * z)"])
def test_simulated_ratios_follow_their_exact_distribution(case, null):
    """Under BM the ratio is a function of F."""
    tree, table = case
    fits = regress(tree, null, table, "BM"), regress(tree, "y ~ z + diet", table[::-1], "BM")
    test = likelihood_ratio_test(*fits, 99, rng=1, n_jobs=1)
    assert (len(test.simulated), test.df) == (99, 3)
    assert stats.kstest(np.expm1(test.simulated / 30) * 26 / 3, stats.f(3, 26).cdf).pvalue > 0.01


def test_regressions_that_chose_different_models_are_tested_under_one():
    tree, traits = datasets.load("mammals")
    formulas = "log(home_range) ~ 1", "log(home_range) ~ log(body_mass)"
    null, alternative = regress(tree, formulas[0], traits, ["BM", "OU"]), regress(tree, formulas[1], traits, "BM")
    with pytest.warns(QBDWarning, match="OU and BM. Both are taken under BM"):
        test = likelihood_ratio_test(null, alternative)
    assert test.statistic == pytest.approx(2 * (alternative.log_likelihood - null.table["log_likelihood"]["BM"]))


@pytest.mark.long
@pytest.mark.parametrize(
    ("null_model", "full_model"),
    [("BM", "Lambda"), ("BM", "OU+noise"), ("BM", "HiddenRates"), ("BM+noise", "BM+outliers")],
)
@pytest.mark.filterwarnings("ignore:.*converged")
def test_nested_models_are_simulated_even_after_saving(case, tmp_path, null_model, full_model):
    tree, table = case
    regress(tree, "y ~ 1", table, null_model).save(tmp_path / "null.json")
    alternative = regress(tree, "y ~ log(x)", table, full_model)
    is_overfitted = "tuned_slopes" in list_note_kinds(alternative)
    with pytest.warns(QBDWarning, match="Do not rely .* slopes that happen") if is_overfitted else nullcontext():
        test = likelihood_ratio_test(load_result(tmp_path / "null.json"), alternative, 2, n_jobs=1)
    assert test.p_value == pytest.approx(1 / 3)
    assert (test.simulated > -1e-6).all()


def test_non_nested_regressions_are_rejected(case):
    tree, table = case
    other_tree = parse_newick(generate_random_newick(np.random.default_rng(4), 30))
    alternative = regress(tree, "y ~ x + diet", table, "BM")
    invalid_nulls = {
        "not nested in .* compare_formulas": regress(tree, "y ~ z", table, "BM"),
        "simpler one first": regress(tree, "y ~ x * diet", table, "BM"),
        "they use 29 and 30": regress(tree, "y ~ x", table[1:], "BM"),
        "same left side": regress(tree, "exp(y) ~ x", table, "BM"),
        "differ in the tree": regress(other_tree, "y ~ x", table, "BM"),
        "differ in the standard errors": regress(tree, "y ~ x", table, "BM", se=0.1),
        "Lambda, is not nested": regress(tree, "y ~ x", table, "Lambda"),
        "nothing to test": regress(tree, "y ~ diet + scale(x)", table, "BM"),
        "of one tree": regress([tree, other_tree], "y ~ x", table, "BM"),
        "only against another": alternative.residual_fit,
    }
    for message, null in invalid_nulls.items():
        with pytest.raises(ModelError, match=message):
            likelihood_ratio_test(null, alternative)


@pytest.mark.usefixtures("no_figures")
def test_the_command_ranks_several_formulas(tmp_path, capsys):
    formulas = ["--formula", "log(home_range) ~ 1", "--formula", "log(home_range) ~ log(body_mass)"]
    assert main(["regress", "--example", "mammals", *formulas, "--model", "BM", "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "formulas.csv")["formula"].tolist() == [formulas[3], formulas[1]]
    assert formulas[3] in capsys.readouterr().out


def test_equivalent_formulas_emit_a_warning(case):
    tree, table = case
    with pytest.warns(QBDWarning, match="'y ~ x . diet' and 'y ~ diet/x' are one model") as caught:
        compare_formulas(
            tree, ["y ~ x * diet", "y ~ z * diet", "y ~ diet/x", "y ~ x", "y ~ x + offset(z)"], table, "BM"
        )
    assert len(caught) == 1
    with pytest.raises(ModelError, match="must be a list of strings"):
        compare_formulas(tree, {"null": "y ~ 1"}, table, "BM")


def test_the_advice_on_testing_for_signal_works():
    tree, traits = datasets.load("mammals")
    fit = partial(regress, tree, "log(home_range) ~ log(body_mass)", traits)
    white, free = fit("White"), fit("Lambda")
    with pytest.raises(ModelError, match=r"the null with fixed=.'lambda': 0"):
        likelihood_ratio_test(white, free)
    test = likelihood_ratio_test(fit("Lambda", fixed={"lambda": 0}), free, 3, rng=0, n_jobs=1)
    assert test.statistic == pytest.approx(2 * (free.log_likelihood - white.log_likelihood))
