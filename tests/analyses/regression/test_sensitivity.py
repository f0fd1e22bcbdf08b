"""A species with errors in two traits, as from a juvenile specimen or a wrong name."""

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import regress, simulate
from dendropy_qbd._utils.notes.regression import OVERFITTED_SLOPES
from dendropy_qbd._utils.state import get_state

from ...support import generate_random_newick, get_note, parse_newick

TIP_COUNT = 60
OUTLIER_TIP = "t7"


def simulate_independent_traits(seed, error=0.0):
    rng = np.random.default_rng(seed)
    tree = parse_newick(generate_random_newick(rng, TIP_COUNT))
    rate = {"sigma2": 1 / tree.max_distance_from_root()}
    table = pd.DataFrame({name: simulate(tree, "BM", rate, rng=rng).tips for name in "xy"})
    table.loc[OUTLIER_TIP] += error
    return tree, table


@pytest.fixture(scope="module")
def outlier_data():
    return simulate_independent_traits(0, error=-5.0)


def test_the_search_finds_the_line_on_which_the_species_is_an_outlier(outlier_data):
    tree, table = outlier_data
    clean = regress(tree, "y ~ x", table.drop(OUTLIER_TIP), "BM").coefficients["estimate"]["x"]
    lower_bound = regress(tree, f"y ~ offset({clean} * x)", table, "BM+outliers").log_likelihood
    assert lower_bound > regress(tree, "y ~ x", table, "BM").log_likelihood
    assert regress(tree, "y ~ x", table, "BM+outliers").log_likelihood >= lower_bound - 1e-3


def test_the_default_models_find_no_slope_where_one_species_makes_it():
    tree, table = simulate_independent_traits(1, error=-5.0)
    assert regress(tree, "y ~ x", table, "BM").terms["p_value"]["x"] < 0.001
    fit = regress(tree, "y ~ x", table)
    assert fit.name.endswith("+outliers")
    clean = regress(tree, "y ~ x", table.drop(OUTLIER_TIP), "BM").coefficients.loc["x"]
    assert fit.coefficients["estimate"]["x"] == pytest.approx(clean["estimate"], abs=clean["se"] / 2)
    assert fit.coefficients["se"]["x"] == pytest.approx(clean["se"], rel=0.25)
    assert fit.terms["p_value"]["x"] > 0.05


def test_regimes_from_overfitted_slopes_are_excluded():
    rng = np.random.default_rng(0)
    tree = parse_newick(generate_random_newick(rng, 30))
    table = pd.DataFrame({name: simulate(tree, "BM", {"sigma2": 1.0}, rng=rng).tips for name in "yabcde"})
    fit = regress(tree, "y ~ .", table, ["BM", "HiddenRates"])
    assert fit.table["aicc"].idxmin() == "HiddenRates"
    assert fit.name == "BM"
    assert OVERFITTED_SLOPES() in fit.table["note"]["HiddenRates"]


@pytest.mark.parametrize("model", ["BM", "Lambda", "BM+outliers"])
def test_clean_data_have_no_influential_tips(model):
    for seed in range(4):
        tree, table = simulate_independent_traits(seed)
        table["y"] += seed % 2 * table["x"]
        assert get_state(regress(tree, "y ~ x", table, model)).influential_tips == ()


@pytest.mark.parametrize("model", ["BM", "OU+noise"])
def test_a_note_names_the_species_and_quotes_the_fit_without_it(outlier_data, model):
    tree, table = outlier_data
    fit = regress(tree, "y ~ x", table, model)
    note = get_note(fit, "rests_on_species")
    reduced = regress(tree, "y ~ x", table.drop(OUTLIER_TIP), model).terms["p_value"]["x"]
    assert note.values["tips"] == (OUTLIER_TIP,)
    assert note.values["after"] == pytest.approx([reduced], rel=1e-3)
    assert note.values["terms"] == ("x",)
    assert note.values["before"][0] < 0.001 < 0.05 < reduced
    assert note in " ".join(fit.summary().split())


def test_two_wrong_species_do_not_hide_each_other(outlier_data):
    tree, table = outlier_data
    table = table.copy()
    table.loc["t30"] -= 5.0
    note = get_note(regress(tree, "y ~ x", table, "BM"), "rests_on_species")
    assert {OUTLIER_TIP, "t30"} <= set(note.values["tips"])


def test_a_species_that_hides_a_slope_is_named_too():
    tree, table = simulate_independent_traits(2)
    table["y"] += 0.6 * table["x"]
    table.loc[OUTLIER_TIP, "x"] += 30
    note = get_note(regress(tree, "y ~ x", table, "BM"), "rests_on_species")
    assert (note.values["tips"], note.values["terms"]) == ((OUTLIER_TIP,), ("x",))
    assert note.values["after"][0] < 0.05 < note.values["before"][0]


def test_species_that_shifts_a_true_slope_is_reported(outlier_data):
    tree, table = outlier_data
    table = table.assign(y=table["y"] + 3 * table["x"])
    note = get_note(regress(tree, "y ~ x", table, "BM"), "moves_a_coefficient")
    reduced = regress(tree, "y ~ x", table.drop(OUTLIER_TIP), "BM").coefficients["estimate"]["x"]
    assert note.values["after"] == pytest.approx(reduced)


def test_a_slope_that_changes_sign_between_models_is_noted_with_its_cause():
    tree, table = simulate_independent_traits(1)
    table["y"] -= 0.6 * table["x"]
    table.loc[OUTLIER_TIP] += [4.0, 25.0]
    fit = regress(tree, "y ~ x", table, ["BM", "BM+outliers"])
    note = get_note(fit, "changes_sign")
    assert fit.table["x"]["BM+outliers"] < 0 < fit.table["x"]["BM"]
    assert note.values["tips"][0] == OUTLIER_TIP
    assert [note.values[key] for key in ("coefficients", "model", "other")] == [("x",), "BM+outliers", "BM"]
    assert "not with the same signs" in " ".join(fit.summary().split())
    note = get_note(fit, "out_of_line")
    assert note.values["values"] == (table["y"][OUTLIER_TIP],)
    assert note.values["expected"][0] == pytest.approx(fit.influence()["expected"][OUTLIER_TIP], abs=1e-3)
