"""Several rows to a species."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, QBDError, QBDWarning, compare_formulas, load_result, regress
from dendropy_qbd.cli import main

from ....support import generate_random_newick, parse_newick


@pytest.fixture
def specimens(case):
    """One to four specimens per species, shuffled, with missing values. No specimen of t0 has the response."""
    tree, table = case
    rng = np.random.default_rng(5)
    rows = table.loc[table.index.repeat(rng.integers(1, 5, len(table)))].sample(frac=1, random_state=1)
    x, y = (column * rng.lognormal(0, 0.3, len(rows)) for column in (rows["x"], np.exp(rows["y"])))
    is_missing = rows.index.duplicated() & (rng.random(len(rows)) < 0.2)
    return tree, rows.assign(x=x.mask(is_missing), y=y.mask(rows.index == "t0"))


def compute_expected_means(rows, transform_x):
    groups = rows.assign(y=np.log(rows["y"]), x=transform_x(rows["x"])).groupby(level=0)
    counts = groups["y"].count()
    variance = (groups["y"].var() * (counts - 1)).sum() / (counts - 1).clip(lower=0).sum()
    errors = np.sqrt(variance / counts.where(counts > 0))
    return groups[["x", "y"]].mean().assign(diet=groups["diet"].first(), error=errors)


@pytest.mark.parametrize(
    ("rhs", "transform", "means_rhs"),
    [
        ("log(x) * diet", np.log, "x * diet"),
        ("x + I(x^2)", np.positive, "x + I(x^2)"),
        ("poly(log(x), 2)", np.log, "poly(x, 2)"),
        ("scale(sqrt(x))", np.sqrt, "scale(x)"),
        ("I(1 / x)", np.reciprocal, "x"),
        ("I(log(x) > 0)", np.log, "I(x > 0)"),
        ("diet + offset(0.75 * log(x))", np.log, "diet + offset(0.75 * x)"),
    ],
)
def test_specimens_equal_their_means_by_hand(specimens, rhs, transform, means_rhs):
    tree, rows = specimens
    fit = regress(tree, f"log(y) ~ {rhs}", rows, "BM", specimens=True)
    expected = regress(tree, f"y ~ {means_rhs}", compute_expected_means(rows, transform), "BM", se="error")
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
    assert_allclose(fit.coefficients, expected.coefficients, rtol=1e-4, atol=1e-8)
    assert_allclose(fit.predict().loc["t0"], expected.predict().loc["t0"], rtol=1e-4)


def test_specimens_match_a_single_trait_fit(specimens):
    tree, rows = specimens
    expected = GaussianTraitModel(tree, rows["y"], "BM", transform="log", specimens=True).fit()
    table = compare_formulas(tree, ["log(y) ~ 1", "log(y) ~ diet"], rows, "BM", specimens=True)
    assert table["log_likelihood"]["log(y) ~ 1"] == pytest.approx(expected.log_likelihood, abs=1e-7)


def test_many_trees_are_pooled_and_saved(specimens, tmp_path):
    tree, rows = specimens
    trees = [tree, parse_newick(generate_random_newick(np.random.default_rng(4), 30))]
    fit = regress(trees, "log(y) ~ log(x)", rows, "BM", specimens=True)
    fit.save(tmp_path / "fit.json")
    expected = regress(trees, "y ~ x", compute_expected_means(rows, np.log), "BM", se="error")
    for actual in (fit, load_result(tmp_path / "fit.json")):
        assert_allclose(actual.coefficients, expected.coefficients, rtol=1e-4)
        assert_allclose(actual.predict(), expected.predict(), rtol=1e-4)


def test_specimens_that_cannot_be_averaged_are_rejected(specimens):
    tree, rows = specimens
    invalid = pd.concat([rows, pd.DataFrame({"x": -1.0, "z": 9.0, "diet": "c", "y": 1.0}, ["t3"])])
    messages = {
        "y ~ diet": "specimens of 't3' differ in the factor 'diet': 'a'.*'c'",
        "y ~ factor(z)": "specimens of 't3' differ in the factor 'z'",
        "y ~ log(x)": "specimen of 't3' has the value -1",
        "I(y / x) ~ z": "column of its own",
    }
    for formula, message in messages.items():
        with pytest.raises(QBDError, match=message):
            regress(tree, formula, invalid, "BM", specimens=True)
    with pytest.raises(QBDError, match="Leave out se"):
        regress(tree, "y ~ x", rows, "BM", specimens=True, se=0.1)
    with pytest.raises(QBDError, match="give specimens=True"):
        regress(tree, "y ~ x", rows, "BM")


def test_single_specimens_are_exact(case):
    tree, table = case
    with pytest.warns(QBDWarning, match="no variance to pool"):
        fit = regress(tree, "y ~ x", table, "BM", specimens=True)
    assert fit.log_likelihood == pytest.approx(regress(tree, "y ~ x", table, "BM").log_likelihood)


def test_the_command_takes_specimens(specimens, tmp_path):
    tree, rows = specimens
    tree.write(path=tmp_path / "tree.nwk", schema="newick")
    rows.to_csv(tmp_path / "rows.csv", index_label="species")
    flags = "--formula log(y)~log(x) --model BM --specimens --figures none"
    assert main(f"regress {tmp_path}/tree.nwk --traits {tmp_path}/rows.csv {flags} --out {tmp_path}/out".split()) == 0
    expected = regress(tree, "y ~ x", compute_expected_means(rows, np.log), "BM", se="error").coefficients["estimate"]
    assert_allclose(pd.read_csv(tmp_path / "out" / "coefficients.csv")["estimate"], expected, rtol=1e-4)
