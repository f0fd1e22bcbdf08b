"""Slopes by group, means and contrasts in the summary and from the command."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd.cli import main

from .test_groups import EMMEANS_DIRECTORY, TRAITS, fit_formula


def make_traits(**slopes):
    noise = np.random.default_rng(5).normal(0, 0.05, len(TRAITS))
    return TRAITS.assign(y=TRAITS["g"].map(slopes) * TRAITS["x"] + noise)


def get_summary_text(fit):
    return " ".join(fit.summary().split())


def test_the_summary_gives_each_groups_slope_and_the_pairs_that_differ():
    equal_slopes, unequal_slopes = (fit_formula("y ~ x * g", make_traits(a=1, b=b, c=1)) for b in (1, 2))
    assert "for 3 pairs, the data do not show that any two of these slopes differ." in get_summary_text(equal_slopes)
    assert "the slopes differ in 'a - b' and 'b - c'." in get_summary_text(unequal_slopes)
    rows = unequal_slopes.summary().split("Slope of x by g\n")[1].splitlines()[1:4]
    assert [row.split()[0] for row in rows] == [*"abc"]
    assert_allclose([float(row.split()[1]) for row in rows], [1, 2, 1], atol=0.1)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ g * h", "y ~ x * z", "y ~ poly(x, 2) * g"])
def test_the_summary_has_no_such_table_without_a_slope_for_each_group(formula):
    assert "Slope of" not in fit_formula(formula).summary()


def run_regress(formula, *flags):
    files = [EMMEANS_DIRECTORY / "tree.nwk", "--traits", EMMEANS_DIRECTORY / "traits.csv"]
    return main(["regress", *map(str, [*files, "--formula", formula, "--model", "BM", "--figures", "none", *flags])])


@pytest.mark.usefixtures("no_figures")
def test_the_command_writes_the_tables(tmp_path, capsys):
    assert not run_regress("y ~ log(mass) * g + x", "--against", "1/3", "--out", tmp_path)
    assert "Slope of log(mass) by g, tested against 0.3333" in capsys.readouterr().out
    fit = fit_formula("y ~ log(mass) * g + x")
    expected = {
        "slopes": [fit.slopes("mass", "g", 1 / 3), fit.slopes("x", against=1 / 3)],
        "means": [fit.means("g")],
        "contrasts": [fit.contrasts("g", "mass"), fit.contrasts("g")],
    }
    written = {kind: pd.read_csv(tmp_path / f"{kind}.csv", keep_default_na=False) for kind in expected}
    for kind, tables in expected.items():
        assert_allclose(written[kind][list(fit.coefficients)], pd.concat(tables), atol=1e-8)
    assert_allclose(pd.read_csv(tmp_path / "influence.csv", index_col="label"), fit.influence(), atol=1e-8)
    assert written["slopes"]["level"].tolist() == ["a", "b", "c", ""]
    assert written["contrasts"]["predictor"].tolist() == ["log(mass)"] * 3 + [""] * 3


def test_against_must_be_numeric_and_warns_if_unused(capsys):
    with pytest.raises(SystemExit):
        run_regress("y ~ x", "--against", "1/0")
    assert "0.75 or 1/3" in capsys.readouterr().err
    assert not run_regress("y ~ g", "--against", "1")
    assert "--against was not used" in capsys.readouterr().err
