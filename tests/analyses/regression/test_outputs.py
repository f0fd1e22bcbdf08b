"""The summary on data with known parameters, the figure, the report, saved files and the command."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import FileError, Regimes, datasets, load_result, plot, regress, simulate
from dendropy_qbd.cli import main
from dendropy_qbd.io.storage import encode_with_checksum

from ...support import DATA, generate_random_newick, list_note_kinds, load_real_data, parse_newick


def get_summary_text(fit):
    return " ".join(fit.summary().split())


def simulate_independent_traits(tree, seed, model="BM", params=(1.0,), **options):
    return pd.DataFrame(
        {name: simulate(tree, model, params, rng=2 * seed + index, **options).tips for index, name in enumerate("xy")}
    )


def test_zero_slope_is_reported_as_not_significant(mammals):
    fit = regress(mammals, "y ~ x", simulate_independent_traits(mammals, 2), ["BM", "OU"])
    assert "The data do not show that y changes with x" in get_summary_text(fit)
    assert "x is significant under none of the 2 models" in get_summary_text(fit)
    assert fit.notes == ()


def test_power_law_is_reported_in_untransformed_units(mammals):
    logs = simulate_independent_traits(mammals, 0)
    table = pd.DataFrame({"mass": 10 ** (logs["x"] / 10), "range": 10 ** (-logs["x"] / 5 + logs["y"] * 1e-6)})
    assert "log(range) falls with log10(mass)" in get_summary_text(
        regress(mammals, "log(range) ~ log10(mass)", table, "BM")
    )
    assert "Twice the mass goes with 0.25 times the range" in get_summary_text(
        regress(mammals, "log(range) ~ log10(mass)", table, "BM")
    )


def test_hidden_rates_undo_the_false_slope_of_a_fast_clade():
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 80))
    clade = min(tree.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - 15))
    regimes = Regimes.from_clades(tree, {"fast": [tip.taxon.label for tip in clade.leaf_nodes()]}, background="slow")
    tables = (
        simulate_independent_traits(tree, seed, "BMS", {"sigma2_fast": 50, "sigma2_slow": 1}, regimes=regimes)
        for seed in range(50)
    )
    table = next(
        candidate for candidate in tables if regress(tree, "y ~ x", candidate, "BM").terms["p_value"]["x"] < 0.005
    )
    fit = regress(tree, "y ~ x", table, ["BM", "HiddenRates"])
    assert fit.name == fit.table.index[0] == "HiddenRates"
    assert fit.terms["p_value"]["x"] > 0.05
    assert "x would be significant under BM, where the fit is worse by" in get_summary_text(fit)
    assert fit.table["x"]["HiddenRates"] == fit.coefficients["estimate"]["x"]
    assert len(fit.residual_fit.shifts()) == len(tree.nodes()) - 1


def test_slope_that_ties_a_few_residuals_keeps_a_wide_standard_error(mammals):
    """Six relatives lie almost exactly on a separate line."""
    table = simulate_independent_traits(mammals, 1)
    relatives = table.index[:6]
    scatter = [0, 0.05, -0.05, 0.1, -0.1, 0.03]
    table.loc[relatives, "y"] = table["y"].iloc[0] + 0.5 * (table["x"][relatives] - table["x"].iloc[0]) + scatter
    brownian, hidden = (regress(mammals, "y ~ x", table, model) for model in ("BM", "HiddenRates"))
    assert hidden.coefficients["estimate"]["x"] == pytest.approx(0.5, abs=0.03)
    assert hidden.coefficients["se"]["x"] > 0.8 * brownian.coefficients["se"]["x"]
    assert "weak_regimes" in list_note_kinds(hidden)


@pytest.mark.long
def test_model_inflated_by_tied_responses_is_excluded():
    tree, table = load_real_data("shorebirds")
    fit = regress(tree, "clutch ~ log(female_mass)", table, ["HiddenRates", "HiddenRates+noise"])
    assert fit.name == "HiddenRates+noise"
    assert fit.table["weight"]["HiddenRates"] == 0
    assert "are tied" in fit.table["note"]["HiddenRates"]


def test_residuals_with_no_signal_are_no_failure(case):
    fit = regress(case[0], "y ~ log(x) + diet", case[1], "BM+noise")
    assert fit.table["converged"].all()
    assert fit.notes[0].kind == "no_signal"


def test_singleton_levels_and_collinear_predictors_get_notes(case):
    tree, table = case
    table = table.assign(diet=table["diet"].mask(table.index == "t3", "odd"), w=table["z"] + 0.01 * table["x"])
    singleton_note, collinear_note, *_ = regress(tree, "y ~ diet + z + w", table, "BM").notes
    assert singleton_note.kind == "lone_level"
    assert singleton_note.values == {"factor": "diet", "levels": ("odd",), "tips": ("t3",)}
    assert (collinear_note.kind, collinear_note.values["one"], collinear_note.values["other"]) == (
        "collinear",
        "z",
        "w",
    )


def test_a_predictor_may_share_a_name_with_the_table(case):
    table = regress(case[0], "y ~ weight", case[1].rename(columns={"x": "weight"}), "BM").table
    assert table["weight"].tolist() == [1.0]
    assert table.columns[-1] == "weight (coefficient)"


def test_the_figure_has_a_line_and_a_colour_for_each_level(case):
    tree, table = case
    fit = regress(tree, "y ~ log(x) + diet + z", table, "BM")
    ax, slopes = plot.regression(fit), fit.coefficients["estimate"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*"abc"]
    assert (ax.get_xscale(), ax.get_ylabel()) == ("log", "y, adjusted for z")
    assert len({line.get_color() for line in ax.lines}) == 3
    x, y = ax.lines[1].get_data()
    assert_allclose(y, slopes @ [1, 0, 1, 0, table["z"].median()] + slopes["log(x)"] * np.log(x))
    level_rows = table[table["diet"] == "b"]
    adjusted = level_rows["y"] - slopes["z"] * (level_rows["z"] - table["z"].median())
    assert_allclose(ax.collections[3].get_offsets(), np.column_stack([level_rows["x"], adjusted]))
    assert [text.get_text() for text in plot.regression(fit, "diet").get_xticklabels()] == [*"abc"]
    plt.close("all")


def test_report_escapes_names(case, tmp_path):
    tree, table = case
    fit = regress(tree, "y ~ z + `<b>diet`", table.rename(columns={"diet": "<b>diet"}), ["BM", "White"], se=0.1)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>diet" not in page
    assert "differs between the levels of &lt;b&gt;diet, allowing for z" in page
    assert "The standard errors of the response were taken as known." in page
    assert "chosen by AICc from BM and White" in page


def test_saved_regression_round_trips(case, tmp_path):
    table = case[1].assign(y=case[1]["y"].mask(case[1].index == "t0"))
    trees = [case[0], parse_newick(generate_random_newick(np.random.default_rng(0), 30))]
    fit = regress(trees, "y ~ scale(x) + diet", table, ["BM", "White", "HiddenRates"], se=0.2)
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.table, fit.table)
    pd.testing.assert_frame_equal(loaded.predict(table.iloc[:3]), fit.predict(table.iloc[:3]))


def test_format_version_1_loads():
    fit = load_result(DATA / "regression_v1.json")
    assert fit.table.index.tolist() == ["BM", "HiddenRates"]
    assert_allclose(fit.coefficients[["estimate", "se"]], [[-3.278525, 1.42614], [1.261576, 0.176772]], rtol=1e-5)


@pytest.mark.parametrize("term", ["I(open('ran', 'w').write('1') + x)", "np.savetxt('ran', x)", "I(x.to_csv('ran'))"])
def test_a_saved_formula_is_never_run(case, tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    regress(case[0], "y ~ x", case[1], "BM").save("fit.json")
    content = json.loads((tmp_path / "fit.json").read_text()) | {"formula": f"y ~ {term}"}
    del content["checksum"]
    (tmp_path / "fit.json").write_text(encode_with_checksum(content["format"], 1, content))
    with pytest.raises(FileError, match="no function"):
        load_result("fit.json")
    assert not (tmp_path / "ran").exists()


def test_the_command_writes_its_tables(tmp_path, capsys):
    formula = "log(home_range) ~ log(body_mass)"
    assert (
        main(["regress", "--example", "mammals", "--formula", formula, "--model", "BM", "OU", "--out", str(tmp_path)])
        == 0
    )
    tree, traits = datasets.load("mammals")
    fit = regress(tree, formula, traits, ["BM", "OU"])
    assert capsys.readouterr().out == fit.summary() + "\n"
    assert_allclose(pd.read_csv(tmp_path / "coefficients.csv", index_col=0), fit.coefficients)
    assert len(pd.read_csv(tmp_path / "residuals.csv")) == 49
    assert {"regression.png", "report.html", "result.json"} < {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(("factor", "baseline"), [("place", "bog"), ("C(place, contr.treatment('sea'))", "sea")])
def test_a_factor_names_its_baseline_and_its_extremes(mammals, factor, baseline):
    table = simulate_independent_traits(mammals, 0).assign(place=np.resize(["bog", "hill", "sea"], 49))
    table["y"] += table["place"].map({"bog": 0, "hill": 50, "sea": -50})
    summary = get_summary_text(regress(mammals, f"y ~ {factor}", table, "BM"))
    assert f"are counted from {baseline}." in summary
    assert "It is highest in hill, and lowest in sea." in summary
