"""The content of the multivariate figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, Regimes, datasets, multivariate, plot

from .test_trees import find_collection, get_legend_labels


@pytest.fixture
def traits():
    return datasets.load("mammals").traits.assign(**{"$x_$": np.exp(np.random.default_rng(0).normal(size=49))})


def test_tips_are_at_their_values_and_missing_values_are_hollow(mammals, traits):
    traits.iloc[4, 0] = np.nan
    fit = multivariate(mammals, traits, "BM", transform="log")
    ax = plot.phylomorphospace(fit, y="body_mass", labels=["C._lupus"])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale()) == ("home_range", "body_mass", "log")
    measured = traits.dropna()[["home_range", "body_mass"]].to_numpy()
    assert_allclose(np.sort(find_collection(ax, "tip").get_offsets(), axis=0), np.sort(measured, axis=0))
    predicted = fit.ancestral_states().query("is_tip and not measured")["median"].item()
    assert_allclose(find_collection(ax, "tip with a missing value").get_offsets(), [[traits.iloc[4, 1], predicted]])
    assert get_legend_labels(ax) == ["tip", "tip with a missing value", "root"]
    assert [text.get_text() for text in ax.texts] == ["C. lupus"]
    with pytest.raises(ModelError, match="no trait or component 'PC4'"):
        plot.phylomorphospace(fit, "PC4")


def test_components_are_the_scores_and_branches_show_their_rates(mammals, traits):
    regimes = Regimes.from_clades(mammals, {"dogs": ("U._maritimus", "C._lupus")}, background="others")
    fit = multivariate(mammals, traits, "BMS", transform="log", regimes=regimes)
    ax = plot.phylomorphospace(fit, "PC2", "PC1", labels=False)
    assert_allclose(find_collection(ax, "tip").get_offsets(), fit.pca().scores[["PC2", "PC1"]], atol=1e-8)
    brightness, rates = find_collection(ax, "branches").get_colors()[:, :3].sum(axis=1), fit.rates()["multiplier"]
    assert np.corrcoef(brightness, rates)[0, 1] == pytest.approx(1)


def test_each_correlation_is_in_the_cell_of_its_pair(mammals, traits):
    fit = multivariate(mammals, traits, "BM", transform="log")
    ax = plot.correlations(fit)
    x_labels, y_labels = (
        [label.get_text() for label in labels] for labels in (ax.get_xticklabels(), ax.get_yticklabels())
    )
    assert (x_labels, y_labels) == (["log(body_mass)", "log(home_range)"], ["log(home_range)", r"log(\$x_\$)"])
    estimates = fit.correlations["estimate"]
    assert_allclose(ax.collections[0].get_array().compressed(), estimates)
    assert (ax.texts[0].get_position(), ax.texts[0].get_text()) == ((0, 0), f"{estimates[0]:.2f}*")
    with pytest.raises(ModelError, match="needs two traits"):
        plot.correlations(multivariate(mammals, traits[["body_mass"]], "BM"))
