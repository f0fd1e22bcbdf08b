"""A driver through comparisons, simulations, results and the command line."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import (
    Driver,
    ModelError,
    QBDError,
    QBDTraitModel,
    Regimes,
    compare,
    datasets,
    fit_trees,
    load_result,
    plot,
    simulate,
)
from dendropy_qbd.cli import main

from ...likelihood.test_driven import DRIVER_VALUES, PARAMS, SMALL_GRID, build_custom_driven_optimum, build_driver
from ...support import DATA, EDGE_CASE_TREES, VALUES, list_note_kinds, parse_newick

pytestmark = pytest.mark.filterwarnings("ignore:BoundedBM lies")  # The grids are coarse, for speed.
MODEL_NAMES = ["HiddenRates", "Correlated", "DrivenRate", "DrivenOptimum"]
TREE, TRAITS = datasets.load("mammals")
MASS = Driver(TRAITS["body_mass"], transform="log", levels=15)


def compute_verdict(trait):
    return compare(TREE, trait, MODEL_NAMES, levels=50, driver=MASS).verdict


@pytest.mark.long
def test_an_unrelated_driver_is_not_said_to_matter():
    trait = simulate(TREE, "BM", [1.0], rng=0).tips
    comparison = compare(TREE, trait, MODEL_NAMES, levels=50, driver=MASS)
    assert comparison.verdict.model == "BoundedBM"
    assert "The data do not show that the driver matters." in comparison.verdict.sentence
    for name in MODEL_NAMES[1:]:
        assert "The data do not clearly show that log(body_mass) acts on trait" in comparison[name].summary()


@pytest.mark.long
def test_a_trait_that_moves_with_its_driver_is_not_read_as_a_lag():
    trait = simulate(TREE, "Correlated", [0.01, -2.0, 0.08], driver=MASS, root=0.0, rng=0).tips
    sentence = compute_verdict(trait).sentence
    assert "The driver matters. trait falls with log(body_mass), by " in sentence
    assert "do not show a lag. This is a correlation, and does not show which trait leads." in sentence


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*fall in just")  # The species that barely change fall in few levels.
def test_a_driven_rate_is_found_with_its_direction():
    options = {"driver": MASS, "bounds": (-25, 25), "levels": 200, "root": 0.0, "rng": 1}
    trait = simulate(TREE, "DrivenRate", [5.0, 0.02, 0.08], **options).tips
    sentence = compare(TREE, trait, ["DrivenRate"], driver=MASS).verdict.sentence
    assert "faster where log(body_mass) is least than where it is greatest." in sentence
    assert "add the model 'HiddenRates'" in sentence


def test_default_models_with_a_missing_driver_value():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    comparison = compare(tree, VALUES, driver=build_driver(DRIVER_VALUES | {"b": None}, levels=3), levels=4, starts=1)
    base_models = {"BoundedBM", "BoundedOU", "HiddenRates", "Correlated", "DrivenRate", "DrivenOptimum"}
    assert set(comparison.table.index) == base_models | {f"{name}+noise" for name in base_models}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": "exact"}, "Give a number of levels"),
        ({"phases": dict.fromkeys(VALUES, 1)}, "not both"),
        ({"regimes": Regimes.from_ages(parse_newick(EDGE_CASE_TREES["fossils"]), [1.0])}, "use regress with regimes"),
        ({"root": "stationary"}, "Give 'uniform'"),
        ({"driver": dict.fromkeys(VALUES, 1.0)}, "'driver' is constant"),
        ({"driver": None}, "needs a second trait"),
        ({"driver": Driver(DRIVER_VALUES | {"a": 0}, transform="log")}, "'a' has the value 0"),
    ],
)
def test_options_incompatible_with_a_driver_raise(options, message):
    with pytest.raises(QBDError, match=message):
        compare(
            parse_newick(EDGE_CASE_TREES["fossils"]),
            VALUES,
            {"BoundedBM": "DrivenRate"},
            **{"driver": DRIVER_VALUES, **options},
        )


def test_a_result_with_another_driver_is_rejected():
    other = QBDTraitModel(TREE, "home_range", "BoundedBM", transform="log", driver=MASS).fit()
    with pytest.raises(ModelError, match="driver, or its levels"):
        compare(TREE, "home_range", [other], transform="log", driver=Driver("body_mass", transform="log"))


@pytest.fixture(scope="module")
def driven_optimum_result():
    return QBDTraitModel(TREE, TRAITS["home_range"], "DrivenOptimum", transform="log", levels=30, driver=MASS).fit()


def test_the_figure_shows_the_optimum_in_its_band(driven_optimum_result):
    ax, params = plot.driver(driven_optimum_result), driven_optimum_result.params
    x, y = ax.lines[0].get_data()
    assert_allclose(np.log(y), params["theta"] + params["slope"] * (np.log(x) - np.log(TRAITS["body_mass"]).mean()))
    band = np.log(ax.collections[0].get_paths()[0].vertices)
    at_mean = band[np.abs(band[:, 0] - np.log(TRAITS["body_mass"]).mean()) < 0.1, 1]
    assert np.ptp(at_mean) == pytest.approx(2 * 1.96 * driven_optimum_result.standard_errors()["theta"], rel=0.1)
    assert len(ax.collections[1].get_offsets()) == 49
    plt.close("all")


def test_the_checks_of_the_grid_cover_the_driver():
    options = {"transform": "log", "driver": Driver(TRAITS["body_mass"], transform="log", levels=5)}
    with_driver = QBDTraitModel(TREE, "home_range", "BoundedBM", **options).fit()
    without_driver = QBDTraitModel(TREE, "home_range", "BoundedBM", transform="log").fit()
    assert with_driver.grid_error > without_driver.grid_error + 2
    assert "coarse_driver" in list_note_kinds(with_driver)
    with pytest.warns(UserWarning, match="for the driver"):
        finer = with_driver.check_grid()["finer"]
    expected = QBDTraitModel(TREE, "body_mass", "BoundedBM", transform="log", levels=10).fit()
    assert finer["sigma2_driver"] == pytest.approx(expected.params["sigma2"], rel=1e-3)


@pytest.mark.long
def test_the_bootstrap_simulates_the_driver_too():
    fit = QBDTraitModel(TREE, "home_range", "Correlated", transform="log", driver=MASS).fit()
    bootstrap_sd = fit.bootstrap(25, n_jobs=1).std()
    assert_allclose(
        bootstrap_sd[["slope", "sigma2_driver"]], fit.standard_errors()[["slope", "sigma2_driver"]], rtol=0.45
    )


@pytest.mark.parametrize("name", [*PARAMS, "HiddenRates", "own"])
def test_results_are_saved_and_annotated(name, tmp_path):
    model = build_custom_driven_optimum() if name == "own" else name
    params = PARAMS.get(name, [0.8, 0.4, 0.5, 0.3, 0.7] if name == "own" else [0.1, 0.5, 0.3, 0.7])
    result = QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, model, driver=build_driver(se=0.1), **SMALL_GRID
    ).evaluate(params)
    result.save(tmp_path / "fit.json")
    loaded, states = load_result(tmp_path / "fit.json"), result.ancestral_states()
    pd.testing.assert_frame_equal(loaded.ancestral_states().iloc[:, 1:], states.iloc[:, 1:])
    assert ("phase" in states) == (name == "HiddenRates")
    assert result.annotate().seed_node.annotations.get_value("trait_driver_mean") == states["driver_mean"][0]


def test_format_3_still_opens():
    result = load_result(DATA / "result_v3_driver.json")
    recomputed = QBDTraitModel(result.tree, VALUES, "DrivenRate", driver=build_driver(se=0.1), **SMALL_GRID).evaluate(
        result.params
    )
    assert result.log_likelihood == pytest.approx(recomputed.log_likelihood)
    assert_allclose(result.ancestral_states()["driver_mean"], recomputed.ancestral_states()["driver_mean"])


def test_each_of_many_trees_gets_the_driver():
    table = fit_trees([TREE, TREE.clone()], "home_range", "Correlated", transform="log", driver=MASS, n_jobs=1)
    single_fit = QBDTraitModel(TREE, "home_range", "Correlated", transform="log", driver=MASS).fit()
    assert_allclose(table["log_likelihood"], single_fit.log_likelihood)


@pytest.mark.long
def test_the_command_line_and_the_report(tmp_path, capsys):
    flags = "--example mammals --driver body_mass --driver-transform log --driver-levels 15 --model Correlated"
    assert main(f"fit {flags} --trait home_range --transform log --figures svg --out {tmp_path}".split()) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "log(home_range) rises with log(body_mass), by 1.262 for each unit, at once." in page
    assert "included a driver, log(body_mass), observed in 49 taxa" in page
    assert "driver=qbd.Driver(driver, transform=&#39;log&#39;, levels=15)" in page
    assert (tmp_path / "driver.svg").exists()
    assert main(f"simulate {flags} --params sigma2=1 slope=1 sigma2_driver=0.1 --seed 1".split()) == 0
    assert main(["fit", "--example", "mammals", "--driver-levels", "9"]) == 1
    assert "--driver-levels needs --driver" in capsys.readouterr().err


def test_a_distant_optimum_is_reported_as_a_trend_and_not_drawn():
    model = QBDTraitModel(TREE, TRAITS["home_range"], "DrivenOptimum", transform="log", levels=31, driver=MASS)
    result = model.evaluate([0.3, 1e-6, 2.5, 2e4, 0.08])
    assert "a trend of log(home_range) that rises with log(body_mass), by 0.02 per" in " ".join(
        result.summary().split()
    )
    ax = plot.driver(result)
    assert (len(ax.lines), "no optimum" in ax.get_legend().get_title().get_text()) == (0, True)
    plt.close(ax.figure)
