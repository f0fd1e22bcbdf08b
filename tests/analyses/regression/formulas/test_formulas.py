"""The meaning of formulas, in a fit and in a saved file. Their text is never executed."""

import builtins
import json
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dendropy_qbd import QBDError, TraitError, load_result, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.io.storage import encode_with_checksum
from dendropy_qbd.plot.regressions import EffectView

from ....support import DATA, filter_notes, list_note_kinds, parse_newick

CASES = DATA / "formulas"
RELEASED = CASES / "saved-by-0.2.0"


@pytest.fixture(scope="module")
def tree():
    return parse_newick((CASES / "tree.nwk").read_text())


def load_table(name):
    return pd.read_csv(CASES / f"{name}.csv", index_col=0)


def assert_same_fit(actual, expected):
    assert_allclose(actual.coefficients, expected.coefficients, rtol=1e-6, atol=1e-9)
    assert actual.log_likelihood == pytest.approx(expected.log_likelihood)


# The values are from a dense covariance matrix.
@pytest.mark.parametrize(
    ("name", "formula", "index", "estimate", "tip_count"),
    [
        ("response-arithmetic", "male - female ~ female", 1, 0.113, 30),
        ("dot-response", "log(egg.mass) ~ .", 1, 0.651, 30),
        ("levels-omitted", 'y ~ C(site, levels=["bog", "cliff"])', 1, 1.001, 20),
    ],
)
def test_estimates(tree, name, formula, index, estimate, tip_count, tmp_path):
    fit = regress(tree, formula, CASES / f"{name}.csv", "BM")
    assert fit.coefficients["estimate"].iloc[index] == pytest.approx(estimate, abs=5e-4)
    assert fit.n == tip_count
    assert [note.values["count"] for note in filter_notes(fit, "other_levels")] == ([10] if tip_count == 20 else [])
    fit.save(tmp_path / "fit.json")
    assert str(load_result(tmp_path / "fit.json")) == str(fit)


@pytest.mark.parametrize("is_file", [False, True])
@pytest.mark.parametrize(
    ("name", "formula", "value"),
    [("logical", "y ~ 0 + flies + flies:x", 30.86), ("declared-factor", "y ~ factor(broods)", -13.53)],
)
def test_logicals_and_declared_factors(tree, name, formula, value, is_file, tmp_path):
    data = CASES / f"{name}.csv" if is_file else load_table(name)
    fit = regress(tree, formula, data, "BM")
    assert fit.log_likelihood == pytest.approx(value, abs=5e-3)
    fit.save(tmp_path / "fit.json")
    assert_allclose(load_result(tmp_path / "fit.json").predict(data)["mean"], load_table(name)["y"], atol=1e-6)


def test_a_declared_factor_takes_what_looks_like_several_states(case):
    tree, table = case
    fit = regress(tree, "y ~ factor(diet)", table.replace({"diet": {"a": "C3", "b": "C3/C4", "c": "C4"}}), "BM")
    expected = regress(tree, "y ~ diet", table, "BM")
    assert_same_fit(fit, expected)
    assert_allclose(fit.predict({"diet": ["C3/C4"]}), expected.predict({"diet": ["b"]}))


def test_logical_keeps_its_name_and_accepts_0_and_1(tree):
    fit = regress(tree, "y ~ flies + I(x > 3)", load_table("logical"), "BM")
    assert fit.coefficients.index.tolist() == ["Intercept", "flies", "I(x > 3)"]
    assert_allclose(fit.predict({"flies": [1, 0], "x": [1, 4]}), fit.predict({"flies": [True, False], "x": [1, 4]}))
    with pytest.raises(TraitError):
        fit.predict({"flies": [2], "x": [1]})


def test_the_dot_leaves_out_the_errors_and_keeps_its_order_in_a_file(case, tmp_path):
    tree, table = case
    fit = regress(tree, "y ~ I(z^2) + .", table.assign(error=table["x"] / 50), "BM", se="error")
    assert fit.terms.index.tolist() == ["I(z ** 2)", "x", "z", "diet"]
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(load_result(tmp_path / "fit.json").coefficients, fit.coefficients)


def test_an_offset_is_honoured_everywhere(case, tmp_path):
    tree, table = case
    table = table.assign(y=table["y"].mask(table.index == "t3"))
    regress(tree, "y ~ x + offset(2 * z)", table, "BM").save(tmp_path / "fit.json")
    fit, net = load_result(tmp_path / "fit.json"), regress(tree, "y - 2 * z ~ x", table, "BM")
    assert_same_fit(fit, net)
    assert_allclose(fit.residuals, net.residuals)
    assert_allclose(fit.predict({"x": [1.0], "z": [3.0]}), net.predict({"x": [1.0]}) + 6)
    assert_allclose(fit.predict(), net.predict() + 2 * table["z"]["t3"])
    view, net_view = (EffectView(get_state(item), "x", None) for item in (fit, net))
    typical = 2 * table["z"].drop("t3").median()
    assert_allclose(view.points[1], net_view.points[1] + typical)
    assert_allclose(view.curves[0][2:5], np.array(net_view.curves[0][2:5]) + typical)
    with pytest.raises(TraitError, match="offset has no finite value"):
        regress(tree, "y ~ x + offset(log(z))", table, "BM")


def test_slope_with_an_offset_is_not_reported_as_the_total_effect(case):
    tree, table = case
    fit = regress(tree, "log(w) ~ log(x) + offset(3 * log(x))", table.assign(w=np.exp(table["y"])), "BM")
    summary = " ".join(fit.summary().split())
    assert "log(w) less the offset falls with log(x)" in summary
    assert "Twice" not in summary


def test_coefficients_are_named_as_they_were_released(case):
    formula = 'y~np.log(Q("x"))+{x+z}+I(z^2):C(diet,contr.treatment("b"))+sqrt(`x`)'
    assert regress(case[0], formula, case[1], "BM").terms.index.tolist() == [
        "np.log(Q('x'))",
        "x + z",
        "sqrt(`x`)",
        "I(z ** 2):C(diet, contr.treatment('b'))",
    ]


@pytest.mark.parametrize(("name", "saved"), json.loads((RELEASED / "coefficients.json").read_text()).items())
def test_released_file_keeps_its_estimates_and_notes_a_corrected_meaning(name, saved, tmp_path):
    load_result(RELEASED / f"{name}.json").save(tmp_path / "again.json")
    for fit in map(load_result, (RELEASED / f"{name}.json", tmp_path / "again.json")):
        pd.testing.assert_frame_equal(fit.coefficients[["estimate", "se"]], pd.DataFrame(saved), check_names=False)
        assert ("old_formula" in list_note_kinds(fit)) == (name != "r-spellings")


CANARY = "canary"
_ATOMS = ["x", "y", "z", "diet", ".", "1", "0", "2", "'b'", "TRUE", "canary()", "canary", "`canary()`", "'canary()'"]
_CALL_TEMPLATES = "scale({}) center({}) poly({},2) bs({},df=4) C({}) Q({}) I({}) log({}) offset({}) cut(x,{})"
_UNARY_TEMPLATES = ["({})", "[{}]", "{{{}}}", "-{}", "!{}"]
_OPERATORS = ["+", "-", "*", "/", ":", "^", "|", "&", ">", "%in%", ",", "~", ".", "`", "'", "\n", " if x else "]
_SIDES = st.recursive(
    st.sampled_from(_ATOMS),
    lambda inner: (
        st.builds(str.format, st.sampled_from(_CALL_TEMPLATES.split() + _UNARY_TEMPLATES), inner)
        | st.tuples(inner, st.sampled_from(_OPERATORS), inner).map("".join)
    ),
    max_leaves=4,
)


@contextmanager
def record_execution():
    """Record each call of the canary, and each source text with its name that reaches Python's compiler."""
    calls = []

    def wrap(original):
        def wrapper(source, *arguments, **options):
            if isinstance(source, str) and CANARY in source:
                calls.append(source)
            return original(source, *arguments, **options)

        return wrapper

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, CANARY, lambda: calls.append("called"), raising=False)
        patch.setattr(builtins, "compile", wrap(compile))
        yield calls


def test_recorder_detects_execution_by_formulaic(case):
    import formulaic

    with record_execution() as calls, suppress(Exception):
        formulaic.model_matrix("y ~ scale(canary())", case[1], context={CANARY: getattr(builtins, CANARY)})
    assert "called" in calls
    assert len(set(calls)) > 1


@settings(max_examples=120, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(_SIDES | st.just("y"), _SIDES)
@example("scale(canary())", "x")
@example("y", "`canary()` + scale(`canary()`)")
@example("y", "(" * 5000 + "x" + ")" * 5000)
def test_formula_is_never_executed_and_raises_only_qbd_errors(case, tmp_path, left, right):
    tree, table = case
    formula, path = f"{left} ~ {right}", tmp_path / "fit.json"
    content = json.loads((RELEASED / "r-spellings.json").read_text())
    content = {key: content[key] for key in ("taxa", "columns", "failures", "trees")}
    path.write_text(encode_with_checksum("dendropy-qbd regression", 1, content | {"formula": formula}))
    with record_execution() as calls:
        with suppress(QBDError):
            regress(tree, formula, table.assign(**{"canary()": np.arange(30.0)}), "BM")
        with suppress(QBDError):
            load_result(path)
    assert not calls
