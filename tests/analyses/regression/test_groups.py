"""Adjusted means, slopes and contrasts."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dendropy_qbd import ModelError, load_result, read_tree, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.regression.groups import build_post_hoc_tables

from ...support import generate_random_newick, parse_newick

EMMEANS_DIRECTORY = Path(__file__).parents[2] / "data" / "emmeans"
TREE, TRAITS = read_tree(EMMEANS_DIRECTORY / "tree.nwk"), pd.read_csv(EMMEANS_DIRECTORY / "traits.csv", index_col=0)
EXPECTED_TABLES = pd.read_csv(EMMEANS_DIRECTORY / "answers.csv", index_col=[0, 1]).sort_index(kind="stable")
QUERIES = [
    [cell.strip() for cell in line.split("|")]
    for line in (EMMEANS_DIRECTORY / "questions.txt").read_text().splitlines()[1:]
]


def fit_formula(formula, traits=TRAITS):
    return regress(TREE, formula, traits, "BM")


@pytest.mark.parametrize("index", range(len(QUERIES)), ids=[" ".join(item[:3]) for item in QUERIES])
def test_the_tables_are_those_of_emmeans(index):
    formula, by, slope, against, has_pairs = QUERIES[index]
    fit, factors = fit_formula(formula), by.split() or None
    tables = {"own": fit.slopes(slope, factors, float(against)) if slope else fit.means(factors)}
    if has_pairs == "yes":
        tables["pairs"] = fit.contrasts(factors, slope or None)
    for kind, table in tables.items():
        expected = EXPECTED_TABLES.loc[[(index, kind)]]
        assert list(table) == list(expected) == list(fit.coefficients)
        assert_allclose(table, expected, rtol=2e-5, atol=2e-6)  # emmeans uses one-sided differences for slopes.


def test_rows_are_named_by_level_and_by_pair():
    fit = fit_formula("y ~ log(mass) * relevel(g, ref='c') + factor(broods) + flies")
    assert fit.means("g").index.tolist() == ["c", "a", "b"]
    assert fit.contrasts("g", "mass").index.tolist() == ["c - a", "c - b", "a - b"]
    assert fit.contrasts("broods").index[0] == "1 - 2"
    assert fit.contrasts("flies").index.tolist() == ["False - True"]
    assert fit.slopes("mass").index.tolist() == ["log(mass)"]


@pytest.mark.parametrize("factor", ["C(g, contr.sum)", "C(g, contr.helmert)", "ordered(g)", "factor(g)", "`g`"])
def test_the_coding_of_a_factor_changes_nothing(factor):
    reference, coded = fit_formula("y ~ x * g * h"), fit_formula(f"y ~ x * {factor} * h")
    assert_allclose(coded.slopes("x", factor), reference.slopes("x", "g"), atol=1e-7)
    assert_allclose(coded.means("h"), reference.means("h"), atol=1e-7)


@pytest.mark.parametrize("factor", ["cut(z, c(-9, -0.5, 0.5, 9))", "I(z > 1)", "ifelse(g == 'a', 'one', 'other')"])
def test_computed_factor_matches_an_equivalent_column(factor):
    fit = fit_formula(f"y ~ x * {factor} + h")
    design = get_state(fit).design
    (text,) = set(design.formula.levels) - {"h"}
    levels = design.formula.evaluate_factor(design.formula.predictors[text], design.rows)
    reference = fit_formula(
        "y ~ x * made + h", TRAITS.assign(made=levels.map(design.formula.levels[text].index).map("l{}".format))
    )
    assert_allclose(fit.slopes("x", factor), reference.slopes("x", "made"), atol=1e-7)
    assert_allclose(fit.means([factor, "h"]), reference.means(["made", "h"]), atol=1e-7)
    if factor.startswith("cut"):  # A condition is evaluated on the reference grid instead.
        assert_allclose(fit.means("h"), reference.means("h"), atol=1e-7)


def test_column_name_resolves_to_its_only_predictor():
    fit = fit_formula("y ~ log(mass) * g + scale(x)")
    assert_frame_equal(fit.slopes("mass", "g"), fit.slopes("log( mass )", "g"))
    assert_allclose(fit.slopes("x"), fit.coefficients.loc[["scale(x)"]])
    curved = fit_formula("y ~ poly(log(mass), 2)")
    assert_frame_equal(curved.slopes("mass"), curved.slopes("log(mass)"))


def test_means_are_those_of_predictions_on_the_whole_grid_with_the_offset():
    traits = TRAITS.assign(x=TRAITS["x"].mask(np.arange(len(TRAITS)) < 5))
    fit, used = fit_formula("y ~ x * g + h * flies + log(mass) + offset(0.75 * log(mass))", traits), traits.dropna()
    grid = pd.DataFrame(product("abc", "uv", [False, True]), columns=["g", "h", "flies"])
    predictions = fit.predict(grid.assign(x=used["x"].mean(), mass=used["mass"].mean()))["mean"]
    assert_allclose(fit.means("g")["estimate"], predictions.groupby(grid["g"].to_numpy()).mean())
    assert_allclose(fit.slopes("mass"), fit.coefficients.loc[["log(mass)"]])


def test_pooled_contrasts_survive_saving_and_loading(tmp_path):
    rng = np.random.default_rng(1)
    trees = [parse_newick(generate_random_newick(rng, 60)) for _ in range(3)]
    traits = TRAITS.set_axis([f"t{index}" for index in range(60)])
    fit, nested = (regress(trees, formula, traits, "BM") for formula in ("y ~ g * x", "y ~ g/x"))
    assert_allclose(fit.slopes("x", "g"), nested.coefficients[-3:], rtol=1e-6)
    fit.save(tmp_path / "fit.json")
    assert_frame_equal(load_result(tmp_path / "fit.json").contrasts("g", "x"), fit.contrasts("g", "x"))


def test_a_difference_that_the_formula_forbids_has_no_test():
    table = fit_formula("y ~ g + x + x:I(g == 'a')").contrasts("g", "x")
    assert table["p_value"].isna().tolist() == [False, False, True]


def test_many_factors_need_no_whole_grid():
    rng = np.random.default_rng(2)
    traits = TRAITS[["y"]].assign(**{f"f{index}": rng.choice([*"ab"], 60) for index in range(40)})
    fit = fit_formula("y ~ .", traits)
    assert_allclose(-fit.contrasts("f0")["estimate"], fit.coefficients["estimate"]["f0[T.b]"])


@pytest.mark.parametrize(
    ("formula", "method", "arguments", "message"),
    [
        ("y ~ x + g", "means", ["G"], "not a factor of.*'g'"),
        ("y ~ x", "means", ["g"], "It has none"),
        ("y ~ x + g", "means", [[]], "empty"),
        ("y ~ x + g", "means", [None], "with text"),
        ("y ~ log(mass) + g", "means", ["mass"], r"no levels.*slopes\(\)"),
        ("y ~ log(mass) + g", "slopes", ["g"], "is a factor"),
        ("y ~ log(mass) + g", "slopes", ["log10(mass)"], r"not a numeric predictor.*log\(mass\)"),
        ("y ~ log(mass) + g", "slopes", ["y"], "not a numeric predictor"),
        ("y ~ log(mass) + x", "slopes", ["mass", "x"], "no levels"),
        ("y ~ log(mass) + sqrt(mass)", "slopes", ["mass"], "not clear which"),
        ("y ~ poly(x, 2)", "slopes", ["poly(x, 2)"], "a curve.*name 'x'"),
        ("y ~ poly(x / mass, 2)", "slopes", ["x"], "a curve.*a column"),
        ("y ~ poly(as.numeric(g), 2)", "slopes", ["g"], "a curve.*a column"),
        ("y ~ x", "slopes", ["x", None, "1/3"], "one finite number"),
        ("y ~ x + g * h", "contrasts", ["g", "x"], r"same slope.*x \* g"),
        ("y ~ I(x > 0) + I(x > 1)", "means", ["x"], "several factors"),
        ("y ~ I(1 / (x - mean(x))) + g", "means", ["g"], "no finite value"),
    ],
)
def test_invalid_query_is_rejected(formula, method, arguments, message):
    with pytest.raises(ModelError, match=message):
        getattr(fit_formula(formula), method)(*arguments)


def test_post_hoc_tables_follow_the_formula():
    fit = fit_formula("y ~ log(mass) * g + h")
    post_hoc_tables = build_post_hoc_tables(get_state(fit).best, against=0.75)
    condition = f"at mass = {TRAITS['mass'].mean():.4g}"
    assert [item.title for item in post_hoc_tables[:3]] == [
        "Slope of log(mass) by g, tested against 0.75",
        "Differences in the slope of log(mass) by g",
        f"Adjusted mean of y by g, {condition}, averaged over h",
    ]
    tables = [fit.slopes("mass", "g", 0.75), fit.contrasts("g", "mass")]
    tables += [method(factor) for factor in "gh" for method in (fit.means, fit.contrasts)]
    for item, table in zip(post_hoc_tables, tables, strict=True):
        assert_frame_equal(item.table, table)
    assert build_post_hoc_tables(get_state(fit_formula("y ~ x + z")).best) == []
    curved = build_post_hoc_tables(get_state(fit_formula("y ~ log(mass) * g + I(log(mass)^2)")).best, against=0)
    assert [item.title for item in curved if item.kind == "slopes"] == [f"Slope of log(mass) by g, {condition}"]
