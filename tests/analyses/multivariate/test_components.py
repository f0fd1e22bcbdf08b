"""Phylogenetic principal components."""

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import multivariate, regress
from dendropy_qbd._utils.state import get_state

from ...support import load_real_data, read_reference
from .phytools import CASES, load_phytools_case


def fit_brownian(tree, traits, **options):
    return multivariate(tree, traits, "BM", **options)


@pytest.mark.parametrize("case", CASES)
def test_components_match_phyl_pca(case):
    tree, traits = load_phytools_case(case)
    fit = fit_brownian(tree, traits[[*"abc"]])
    for mode, expected in read_reference("phytools/components").query("case == @case").groupby("mode"):
        expected = expected.set_index("row").filter(like="PC")
        actual = fit.pca(correlation=mode == "corr")
        signs = np.sign((actual.loadings * expected.loc[[*"abc"]]).sum())
        np.testing.assert_allclose(actual.variance, expected.loc["share"], atol=1e-7)
        rows = pd.concat([actual.loadings, actual.scores.loc[["t1", "t2", "t3"]]]) * signs
        # phyl.pca divides the rate matrix by n - 1, and so scales the traits slightly more.
        rows.iloc[3:] *= np.sqrt(1 - 1 / len(traits)) if mode == "corr" else 1
        np.testing.assert_allclose(rows, expected.loc[rows.index], atol=1e-6)


def test_the_birds_agree_with_phyl_pca():
    """The values are those of phytools 1.5-1, and for the songbirds of a dense covariance matrix."""
    components = fit_brownian(
        *load_real_data("shorebirds"), columns=["male_mass", "female_mass", "egg_mass"], transform="log"
    ).pca()
    np.testing.assert_allclose(components.loadings["PC1"], [0.99529, 0.99147, 0.94397], atol=1e-5)
    assert components.variance["PC1"] == pytest.approx(0.96656, abs=1e-5)
    lengths = ["beak_length", "beak_width", "beak_depth", "tarsus", "wing"]
    components = fit_brownian(*load_real_data("songbirds"), columns=lengths, transform="log").pca()
    assert components.variance["PC1"] == pytest.approx(0.77791, abs=1e-5)


def test_the_order_of_the_traits_changes_no_sign():
    tree, traits = load_phytools_case(3)
    first, second = (fit_brownian(tree, traits[[*order]]).pca() for order in ("abc", "cab"))
    pd.testing.assert_frame_equal(first.scores, second.scores)
    assert (first.loadings.max() > -first.loadings.min()).all()


def test_correlation_pca_is_invariant_to_units():
    tree, traits = load_phytools_case(3)
    first, second = (fit_brownian(tree, traits[["a", "b"]] * [1, unit]).pca(correlation=True) for unit in (1, 1e6))
    pd.testing.assert_frame_equal(first.scores, second.scores)


def test_components_with_predictor_are_those_of_residuals():
    tree, traits = load_phytools_case(2)
    residuals = pd.DataFrame({trait: regress(tree, f"{trait} ~ a", traits, "BM").residuals for trait in "bc"})
    expected = fit_brownian(tree, residuals).pca().scores
    pd.testing.assert_frame_equal(fit_brownian(tree, traits[[*"abc"]], on="a").pca().scores, expected, atol=1e-6)


def test_missing_value_is_imputed_and_unmeasured_species_has_no_score():
    tree, traits = load_phytools_case(2)
    fit = fit_brownian(tree, traits[["a", "gaps"]].drop(index="t1"))
    scores, state = fit.pca().scores, get_state(fit)
    assert set(scores.index) == set(traits.index) - {"t1"}
    np.testing.assert_allclose(
        scores, state.compute_node_scores()[state.inputs.sample.measured], atol=1e-8, equal_nan=False
    )
