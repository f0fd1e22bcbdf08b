"""The summary's sentences on nested terms and on a discrete response."""

import re

import numpy as np
import pytest

from dendropy_qbd import regress
from dendropy_qbd._utils.formatting import format_p_value

from ...support import list_note_kinds, load_real_data
from .small_tables import TREE, load_table


def summarize_formula(formula, table):
    return " ".join(regress(TREE, formula, table, "BM").summary().split())


def test_equal_nested_slopes_are_not_reported_as_different():
    text = summarize_formula("y ~ diet/x", load_table("nested-slopes"))
    assert "show that y changes with x in at least one level of diet (p < 0.001)" in text
    assert "do not show that the slopes differ between the levels of diet (p = 0.67)" in text
    assert "depends on" not in text


@pytest.mark.parametrize(
    ("nested", "crossed"),
    [
        ("x:diet", "x + x:diet"),
        ("0 + diet + diet:x", "diet * x"),
        ("z + site/x", "z + site * x"),
        ("diet/site", "diet * site"),
        ("diet:site", "diet * site"),
        ("diet/poly(x, 2)", "diet * poly(x, 2)"),
        ("diet/bs(x, df=3)", "diet * bs(x, df=3)"),
        ("diet/(x * z)", "diet * x * z"),
    ],
)
def test_the_second_test_is_that_of_the_crossed_formula(nested, crossed):
    table = load_table("nested-slopes").assign(site=[*"abc"] * 10, z=np.random.default_rng(0).normal(size=30))
    expected = regress(TREE, f"y ~ {crossed}", table, "BM").terms["p_value"].iloc[-1]
    assert re.findall(
        r"(?:slopes differ|depends on)[^.]*?\(p [=<] ([0-9.]+)\)", summarize_formula(f"y ~ {nested}", table)
    )[-1] == format_p_value(expected).removeprefix("< ")
    assert "at least one" not in summarize_formula(f"y ~ {crossed}", table)


def test_different_slopes_are_reported():
    table = load_table("nested-slopes")
    table["y"] += 2 * table["x"] * (table["diet"] == "seed")
    assert "data show that the slopes differ between the levels of diet (p < 0.001)" in summarize_formula(
        "y ~ diet/x", table
    )


def test_a_discrete_response_gets_a_note():
    table = load_table("discrete-response")
    counts = np.random.default_rng(0).poisson(3, 30)
    for response, kind in [(table["y"], "binary_response"), (counts, "count_response")]:
        assert kind in list_note_kinds(regress(TREE, "y ~ x", table.assign(y=response), "BM", family="continuous"))
    for response in (load_table("predict")["y"], 150 + 7 * counts):
        assert not regress(TREE, "y ~ x", table.assign(y=response), "BM").notes


def test_model_with_large_delta_is_reported_as_worse():
    tree, table = load_real_data("primates")
    fit = regress(tree, "log_density ~ log_mass + log_gestation", table, ["BM", "Lambda", "BM+outliers"])
    deltas = fit.table["delta"]
    assert deltas["BM+outliers"] < 4 < deltas["BM"]
    assert (
        "log_gestation would be significant under BM+outliers, where the fit is about as good, and under BM, where it "
        f"is worse by {deltas['BM']:.1f} or more in AICc."
    ) in " ".join(fit.summary().split())
