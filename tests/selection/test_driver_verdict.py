"""The verdict on a driver agrees with the regression on that driver."""

import numpy as np
import pytest

from dendropy_qbd import Driver, compare, datasets, load_result, regress, simulate
from dendropy_qbd._utils.formatting import format_number

from ..support import load_real_data

pytestmark = pytest.mark.filterwarnings("ignore:BoundedBM lies")  # The grids are coarse, for speed.
TREE, TRAITS = datasets.load("mammals")
MASS = np.log(TRAITS["body_mass"]).rename("mass")
FAST_MODELS = ["BM", "OU", "BM+noise", "OU+noise"]
NO_EFFECT_MESSAGE = "The data do not show that the driver matters."


def simulate_unrelated_trait(seed):
    return simulate(TREE, "BM", [0.1], rng=seed).tips.rename("y")


def compare_with_driver(trait, model_names=("Correlated",), tree=TREE, driver=MASS, **options):
    return compare(tree, trait, model_names, levels=50, driver=Driver(driver, levels=15), n_jobs=1, **options)


@pytest.mark.long
def test_unrelated_traits_are_rarely_reported_as_correlated():
    incomplete = MASS.mask(np.arange(len(MASS)) % 10 == 0)
    sentences = [
        compare_with_driver(simulate_unrelated_trait(seed), driver=incomplete).verdict.sentence for seed in range(8)
    ]
    assert (
        sum("on 44 species" in sentence and "does not show that y changes" in sentence for sentence in sentences) >= 7
    )
    assert not any("The driver matters" in sentence for sentence in sentences)


@pytest.mark.parametrize("se", [None, 0.4, "estimate"])
def test_the_slope_is_that_of_regress(se):
    trait = (simulate_unrelated_trait(1) - MASS).rename("y")
    fit = regress(TREE, "y ~ mass", {"y": trait, "mass": MASS}, FAST_MODELS, se=se)
    slope = fit.coefficients.loc["mass"]
    expected = (
        f"under {fit.name}, shows that y falls with mass: the slope is {format_number(slope['estimate'])} (95% interval"
    )
    assert f"{expected} {format_number(slope['lower'])}" in compare_with_driver(trait, se=se).verdict.sentence


def test_a_slope_is_reported_when_no_model_has_one():
    sentence = compare_with_driver((simulate_unrelated_trait(2) + MASS).rename("y"), ["DrivenRate"]).verdict.sentence
    assert "shows that y rises with mass" in sentence
    assert NO_EFFECT_MESSAGE not in sentence


def test_correlated_is_selected_despite_a_missing_driver_value(tmp_path):
    trait = (0.1 * simulate_unrelated_trait(3) + MASS).rename("y")
    comparison = compare_with_driver(trait, ["Correlated", "Correlated+noise"], driver=MASS.iloc[1:])
    assert comparison.verdict.model == "Correlated"
    assert comparison["Correlated"].params["slope"] == pytest.approx(1, abs=0.04)
    comparison["Correlated"].save(tmp_path / "fit.json")
    states = (
        result.ancestral_states()["mean"] for result in (comparison["Correlated"], load_result(tmp_path / "fit.json"))
    )
    np.testing.assert_allclose(*states)


def test_many_trees_quote_the_regression():
    sentence = compare_with_driver(
        (simulate_unrelated_trait(1) - MASS).rename("y"), tree=[TREE, TREE.clone()]
    ).verdict.sentence
    assert "shows that y falls with mass" in sentence


def test_a_failed_regression_is_not_reported_as_no_effect():
    trait = simulate_unrelated_trait(4)
    sentence = compare_with_driver(trait[MASS.index[:25]], driver=MASS.iloc[24:]).verdict.sentence
    assert "could not test the slope" in sentence
    assert NO_EFFECT_MESSAGE not in sentence


def test_gestation_goes_with_mass_in_primates():
    tree, traits = load_real_data("primates")
    comparison = compare_with_driver(
        traits["log_gestation"], ["BM+noise", "Correlated+noise"], tree, traits["log_mass"]
    )
    assert "Correlated+noise" in comparison
    assert "shows that log_gestation rises with log_mass" in comparison.verdict.sentence
