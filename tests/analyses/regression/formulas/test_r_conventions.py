"""Implied families, contrasts, level order, adjusted means and the column limit."""

import json

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import ModelError, compare_formulas, load_result, multivariate, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.regression import storage
from dendropy_qbd.analyses.regression.report.methods import format_regression_call
from dendropy_qbd.data.formulas import matching as columns
from dendropy_qbd.data.formulas.formula import Formula, ParseOptions
from dendropy_qbd.io.storage import encode_with_checksum

from ....support import generate_random_newick, parse_newick


def test_zero_one_response_is_binary_unless_continuous_is_requested(case):
    tree, table = case
    table = table.assign(present=(table["y"] > 2).astype(float))
    assert get_state(regress(tree, "present ~ z", table)).design.family == "binary"
    continuous = get_state(regress(tree, "present ~ z", table, "BM", family="continuous"))
    assert not continuous.design.family
    assert "family='continuous'" in format_regression_call(continuous)
    assert not get_state(regress(tree, "I(present + 1) ~ z", table, "BM")).design.family


@pytest.mark.parametrize("formula", ["I(y > 2) ~ z", "as.numeric(y > 2) ~ z"])
@pytest.mark.parametrize("options", [{"se": 0.1}, {"model": "BM"}, {"stem": 1.0}])
def test_binary_response_rejects_continuous_options(case, formula, options):
    tree, table = case
    with pytest.raises(ModelError, match="family='continuous'"):
        regress(tree, formula, table, **options)


@pytest.mark.parametrize(
    "fit_model",
    [
        lambda tree, table: regress(tree, "y ~ a*b*c", table),
        lambda tree, table: regress(tree, "y ~ a:b:c", table),
        lambda tree, table: regress(tree, "y ~ poly(z, 9):poly(y2, 9):bs(z, df=9)", table),
        lambda tree, table: compare_formulas(tree, ["y ~ a*b*c", "y ~ z"], table),
        lambda tree, table: multivariate(tree, table.drop(columns="z"), "BM", on="a*b*c"),
    ],
)
def test_too_many_columns_are_rejected_before_allocation(fit_model, monkeypatch):
    rng = np.random.default_rng(0)
    factors = {name: [f"level{index % 120}" for index in rng.permutation(300)] for name in "abc"}
    numeric = {name: rng.normal(size=300) for name in ("y", "y2", "z")}
    table = pd.DataFrame(factors | numeric, [f"t{index}" for index in range(300)])
    monkeypatch.setattr(Formula, "fit_encoding", lambda *_: pytest.fail("The design matrix was built."))
    with pytest.raises(ModelError, match="more tips than columns"):
        fit_model(parse_newick(generate_random_newick(rng, 300)), table)


@pytest.mark.parametrize(
    ("contrasts", "equivalent"),
    [
        ("contr.treatment(3)", "contr.treatment('a')"),
        ("contr.treatment(3, base=2)", "contr.treatment('b')"),
        ("contr.treatment(n=3, base=3)", "contr.treatment('c')"),
        ("contr.sum(3)", "contr.sum"),
        ("contr.poly(3)", "contr.poly"),
    ],
)
def test_integer_argument_of_contrasts_is_level_count(case, contrasts, equivalent):
    tree, table = case
    actual, expected = (regress(tree, f"y ~ C(diet, {item})", table, "BM") for item in (contrasts, equivalent))
    np.testing.assert_allclose(actual.coefficients, expected.coefficients)


def test_wrong_level_count_is_rejected(case):
    tree, table = case
    with pytest.raises(ModelError, match="has 3"):
        regress(tree, "y ~ C(diet, contr.treatment(2))", table, "BM")


@pytest.mark.parametrize("factor", ["season", "factor(season)", "ifelse(z > 0, 'été', 'hiver')"])
def test_accented_level_sorts_with_its_base_letter(case, factor):
    tree, table = case
    table = table.assign(season=np.where(table["z"] > 0, "été", "hiver"))
    assert regress(tree, f"y ~ {factor}", table, "BM").coefficients.index[1].endswith("[T.hiver]")


def test_file_without_legacy_key_keeps_its_baselines(case, tmp_path, monkeypatch):
    tree, table = case
    monkeypatch.setattr(columns, "ParseOptions", lambda logical: ParseOptions(logical=logical, legacy_factors=True))
    formula = "y ~ C(group, contr.treatment(3)) + ifelse(z > 0, 'été', 'hiver')"
    original = regress(tree, formula, table.assign(group=[1, 2, 3] * 10), "BM")
    content = json.loads(storage.serialize_state(get_state(original)))
    del content["reading"]["legacy_factors"], content["checksum"]
    (tmp_path / "fit.json").write_text(encode_with_checksum(storage.FORMAT, storage.VERSION, content), encoding="utf-8")
    coefficients = load_result(tmp_path / "fit.json").coefficients
    assert [name.rpartition("[")[2] for name in coefficients.index[1:]] == ["T.1.0]", "T.2.0]", "T.été]"]
    pd.testing.assert_frame_equal(coefficients, original.coefficients)


@pytest.mark.parametrize("terms", ["I(x > 1)", "x * I(x > 1)", "ifelse(x > 1, 'high', 'low')"])
def test_means_evaluate_condition_at_column_mean(case, terms):
    tree, table = case
    fit = regress(tree, f"y ~ diet + {terms}", table, "BM")
    expected = fit.predict({"diet": [*"abc"], "x": [table["x"].mean()] * 3})["mean"]
    np.testing.assert_allclose(fit.means("diet")["estimate"], expected)


def test_means_by_condition_have_both_levels(case):
    tree, table = case
    fit = regress(tree, "y ~ diet + I(x > 1)", table, "BM")
    assert np.diff(fit.means("I(x > 1)")["estimate"]) == pytest.approx(fit.coefficients["estimate"].iloc[-1])
