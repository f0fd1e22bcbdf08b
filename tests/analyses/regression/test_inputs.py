"""The accepted forms of formulas and tables, and the errors for invalid ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, QBDError, QBDWarning, TraitError, regress

from ...support import parse_newick


def fit_coefficients(tree, formula, data):
    return regress(tree, formula, data, "BM").coefficients["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("body mass", "log(`body mass`)"),
        ("body.mass", "log(`body.mass`)"),
        ("body.mass", "log(body.mass)"),
        ("mass (g)", "np.log(`mass (g)`)"),
        ("a^b", "log(Q('a^b'))"),
        ("log", "log(log)"),
        ("größe", "I(0.5 * log(größe^2))"),
    ],
)
def test_column_may_have_any_name(case, name, term):
    tree, table = case
    assert_allclose(
        fit_coefficients(tree, f"y ~ {term}", table.rename(columns={"x": name})),
        fit_coefficients(tree, "y ~ log(x)", table),
    )


def test_a_table_may_come_in_any_form(case, tmp_path):
    tree, table = case
    table.to_csv(tmp_path / "table.csv", sep=";", decimal=",", index_label="species")
    forms = [
        tmp_path / "table.csv",
        table.iloc[::-1],
        table.rename_axis("species").reset_index(),
        table.rename(index=str.upper),
        table.astype(str),
        table.convert_dtypes(),
        pd.concat([table, table.iloc[:2]]),
        {name: column.to_dict() for name, column in table.items()},
    ]
    for data in forms:
        assert_allclose(fit_coefficients(tree, "y ~ x + diet", data), fit_coefficients(tree, "y ~ x + diet", table))


def test_the_dot_codings_and_learnt_transforms(case):
    tree, table = case
    assert regress(tree, "y ~ .", table, "BM").terms.index.tolist() == ["x", "z", "diet"]
    releveled = table.assign(diet=pd.Categorical(table["diet"], [*"cabd"]))
    assert_allclose(
        fit_coefficients(tree, "y ~ C(diet, contr.treatment('c'))", table),
        fit_coefficients(tree, "y ~ diet", releveled),
    )
    curved, expanded = (
        regress(tree, formula, table, "BM") for formula in ("y ~ poly(z, 2) + scale(x)", "y ~ z + I(z^2) + x")
    )
    new = {"z": [0.3], "x": [5.0]}
    assert_allclose(curved.predict(new), expanded.predict(new), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x + z + w", {"w": lambda t: t["x"] - 2 * t["z"]}, "'w' is collinear with 'x', 'z'"),
        ("y ~ x + w", {"w": 3.0}, "predictor w is constant"),
        ("y ~ x + w", {"w": "same"}, "predictor w is constant"),
        (
            "y ~ log(w)",
            {"w": lambda t: t["x"].mask(t.index == "t5", 0)},
            r"log\(w\) has no finite value for 't5', where w is 0",
        ),
        ("log(z) ~ x", {}, r"log\(z\) has no finite value"),
        ("y ~ log(deit)", {}, "'deit', which is not a column.*Did you mean 'diet'"),
        ("y ~ x + w", {"w": lambda t: t.index}, "31 columns or more, but only 30 tips.*term w makes 29"),
        ("y ~ diet * w", {"w": lambda t: np.where((t["diet"] != "b") & (t["z"] > 0), "p", "q")}, "term diet:w"),
        (
            "y ~ w",
            {"w": lambda t: t["x"].astype(object).mask(t.index == "t2", "1.o")},
            "'1.o' for 't2' is not a number",
        ),
        ("y ~ w", {"w": lambda t: t["x"].mask(t.index == "t2", np.inf)}, "for 't2' is not finite"),
        ("y ~ w", {"w": lambda t: t["diet"].mask(t.index == "t2", "a|b")}, "'t2' has several states"),
        ("y ~ w", {"w": np.nan}, "'w' has 0"),
        ("w ~ x", {"w": lambda t: 2 * t["x"] + 1}, "give w exactly"),
        ("diet ~ x", {}, "diet is taken as a binary response, which has residuals under Lambda"),
        ("y ~ log(diet)", {}, "'diet' contains text"),
        ("y ~ gamma(x)", {}, "no function 'gamma'"),
        ("y ~ I(x[0])", {}, "Cannot read"),
        ("y ~ log(x", {}, "Cannot read the formula"),
        ("x + z", {}, "not that of a regression"),
        ("cbind(y, z) ~ x", {}, "one response at a time"),
    ],
)
def test_errors_name_the_invalid_term(case, formula, change, message):
    tree, table = case
    with pytest.raises(QBDError, match=message):
        regress(tree, formula, table.assign(**change), "BM")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, "in the formula"),
        ({"root": 3.0}, "the root is the intercept"),
        ({"levels": 101}, "no grid"),
        ({"model": "QBD0"}, "requires a grid"),
        ({"model": "OUM"}, "needs regimes"),
        ({"model": "OU", "fixed": {"theta": 1.0}}, "a coefficient of the regression"),
        ({"sead": 1}, "no option 'sead'"),
    ],
)
def test_invalid_options_are_rejected(case, options, message):
    with pytest.raises(ModelError, match=message):
        regress(case[0], "y ~ x", case[1], **options)


def test_conflicting_unmatched_and_missing_coded_rows(case):
    tree, table = case
    with pytest.raises(TraitError, match="'t0' has several rows"):
        regress(tree, "y ~ x", pd.concat([table, table.iloc[:1].assign(y=0.0)]), "BM")
    with pytest.warns(QBDWarning, match="not in the tree.*'stray'"):
        assert regress(tree, "y ~ x", table.rename(index={"t0": "stray"}), "BM").n == 29
    with pytest.warns(QBDWarning, match="code for missing data"):
        fit = regress(tree, "y ~ x", table.assign(x=table["x"].mask(table.index == "t1", -999)), "BM")
    assert "30 tips: 29 used, 1 left out for lack of a predictor" in fit.summary()


def test_a_tip_at_the_root_needs_an_error():
    tree = parse_newick("(a:0,(b:1,c:1):1,(d:1,e:2):1,f:1);")
    table = pd.DataFrame({"x": [1, 2, 3, 5, 4, 7], "y": [1.2, 1.9, 3.5, 4.0, 4.4, 7.7]}, [*"abcdef"])
    with pytest.raises(TraitError, match="'a' lies at the root"):
        regress(tree, "y ~ x", table, "BM")
    assert regress(tree, "y ~ x", table, "BM", se=0.1).coefficients["se"].gt(0).all()


def test_rows_to_predict_from_are_checked(case):
    tree, table = case
    fit = regress(tree, "y ~ log(x) + diet", table, "BM")
    for new, message in [
        ({"x": [1]}, "lack the column 'diet'"),
        ({"x": [0], "diet": ["a"]}, "no finite"),
        ({"x": [1], "diet": ["d"]}, "not seen"),
    ]:
        with pytest.raises(TraitError, match=message):
            fit.predict(new)
    with pytest.warns(QBDWarning, match="lack a predictor"):
        assert fit.predict({"x": [1, None], "diet": ["B", "a"]})["mean"].isna().tolist() == [False, True]


def test_column_is_rejected_as_regimes(case):
    tree, table = case
    for column in ("diet", table["diet"]):
        with pytest.raises(ModelError, match="regimes is a column"):
            regress(tree, "y ~ x", table, "BMS", regimes=column)
