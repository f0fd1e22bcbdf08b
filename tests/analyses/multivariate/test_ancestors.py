"""Ancestors, missing values, shifts and annotations of several traits."""

import io

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, QBDWarning, Regimes, datasets, multivariate, read_tree, simulate
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.multivariate.ancestors import compute_shift_evidence

STATISTICS = ["mean", "sd", "median", "lower", "upper"]


@pytest.fixture
def traits():
    return datasets.load("mammals").traits


@pytest.fixture
def regimes(mammals):
    return Regimes.from_clades(mammals, {"fast": ("U._maritimus", "C._lupus")}, background="slow", stem=0.5)


def compute_dense_states(fit):
    """Compute states by kriging with the dense BM covariance and an unknown root. The slopes are taken as known."""
    sample, params = get_state(fit).inputs.sample, get_state(fit).best.params
    tree, (node_count, trait_count) = sample.tree, sample.values.shape
    paths = (np.arange(node_count) <= np.arange(node_count)[:, None]) & (
        np.arange(node_count)[:, None] < tree.subtree_end
    )
    covariance = np.kron((paths * tree.length) @ paths.T, params.rates)
    values = (sample.values - sample.predictors @ params.coefficients[1:]).ravel()
    is_observed, roots = ~np.isnan(values), np.tile(np.eye(trait_count), (node_count, 1))
    inverse = np.linalg.inv(
        covariance[is_observed][:, is_observed] + np.diag((sample.errors**2 + params.noise).ravel()[is_observed])
    )
    weights, root_covariance = (
        covariance[:, is_observed] @ inverse,
        np.linalg.inv(roots[is_observed].T @ inverse @ roots[is_observed]),
    )
    root_effects = roots - weights @ roots[is_observed]
    mean = (
        weights @ values[is_observed]
        + root_effects @ root_covariance @ roots[is_observed].T @ inverse @ values[is_observed]
    )
    return mean, np.diag(
        covariance - weights @ covariance[is_observed] + root_effects @ root_covariance @ root_effects.T
    ).clip(0) ** 0.5


@pytest.mark.parametrize("model", ["BM", "BM+noise"])
def test_ancestors_and_missing_values_match_kriging(mammals, traits, model):
    traits.iloc[[3, 20], 0] = traits.iloc[[7, 20], 1] = np.nan
    fit = multivariate(mammals, traits, model, transform="log")
    states, (mean, sd) = fit.ancestral_states(transformed=True), compute_dense_states(fit)
    assert states["mean"].to_numpy() == pytest.approx(mean, abs=1e-3)
    assert states["sd"].to_numpy() == pytest.approx(sd, abs=1e-5)
    assert (states["is_tip"] & ~states["measured"]).sum() == 4
    assert fit.ancestral_states()["upper"].to_numpy() == pytest.approx(np.exp(mean + 1.959964 * sd), rel=1e-3)


@pytest.mark.parametrize("model", ["BM", "EB", "BMS"])
def test_one_trait_has_the_tables_of_one_trait(mammals, traits, regimes, model):
    options = {"transform": "log", "regimes": regimes if model == "BMS" else None}
    fit = multivariate(mammals, traits[["body_mass"]], model, **options)
    single = GaussianTraitModel(mammals, "body_mass", model, **options).fit()
    expected = single.ancestral_states()
    assert fit.ancestral_states()[STATISTICS].to_numpy() == pytest.approx(expected[STATISTICS].to_numpy(), rel=2e-3)
    if model != "BM":
        rates = fit.rates()["multiplier"] * fit.rate_matrix.iloc[0, 0]
        assert rates.to_dict() == pytest.approx(single.rates()["sigma2"].to_dict(), rel=5e-3)
    if model == "BMS":
        pd.testing.assert_frame_equal(fit.shifts(), single.shifts())
        assert fit.ancestral_states()["phase"].tolist() == expected["phase"].tolist()


def test_with_predictors_species_have_their_own_traits_and_ancestors_are_adjusted(mammals, traits):
    traits.iloc[5, 1] = np.nan
    options = {"on": "log(body_mass)", "transform": "log"}
    fit = multivariate(mammals, traits, "BM", **options)
    states, slope = fit.ancestral_states(transformed=True), fit.estimates["log(body_mass)"].item()
    assert states["adjusted"].tolist() == (~states["is_tip"]).tolist()
    assert "not the traits that it had" in repr(states)
    masses = np.full(len(states), np.log(traits.dropna()["body_mass"]).mean())
    masses[states["is_tip"]] = np.log([float(tip.annotations["body_mass"].value) for tip in mammals.leaf_nodes()])
    assert states["mean"].to_numpy() == pytest.approx(compute_dense_states(fit)[0] + slope * masses, abs=1e-4)
    in_grams = multivariate(mammals, traits * [1000, 1], "BM", **options).ancestral_states(transformed=True)
    assert in_grams[STATISTICS].to_numpy() == pytest.approx(states[STATISTICS].to_numpy(), abs=1e-4)


def test_a_model_without_regimes_says_so(mammals, traits, regimes):
    fit = multivariate(mammals, traits, "BM", transform="log", regimes=regimes)
    with pytest.raises(ModelError, match=r"BM has no regimes.*HiddenRates"):
        fit.shifts()
    with pytest.raises(ModelError, match="BM has the same rates on every branch"):
        fit.rates()
    with pytest.raises(ModelError, match="True or False"):
        fit.ancestral_states("body_mass")


@pytest.mark.parametrize("schema", ["nexus", "newick", "nexml", "phyloxml"])
def test_names_that_differ_in_punctuation_stay_distinct_in_a_file(mammals, traits, regimes, schema, tmp_path):
    traits.columns = ["a]<b>,", "a[<b>;"]
    fit = multivariate(mammals, traits, "BMS", transform="log", regimes=regimes)
    fit.write(tmp_path / "tree", schema=schema)
    written = [node.annotations.values_as_dict() for node in read_tree(tmp_path / "tree").preorder_node_iter()]
    medians = [float(value) for node in written for name, value in node.items() if name.endswith("median")]
    assert medians == pytest.approx(fit.ancestral_states()["median"].tolist())
    assert [float(node["traits_multiplier"]) for node in written[1:]] == pytest.approx(
        fit.rates()["multiplier"].tolist()
    )
    assert {node["traits_phase"] for node in written} == {"fast", "slow"}
    assert "traits_phase" not in mammals.seed_node.annotations.values_as_dict()


def test_annotating_replaces_estimates_and_never_observations(mammals, traits):
    fit = multivariate(mammals, traits, "BM", transform="log")
    fit.annotate()
    assert fit.annotate() is mammals
    names = [annotation.name for annotation in mammals.seed_node.annotations]
    assert names == [f"{trait}_{suffix}" for trait in traits for suffix in ("mean", "median", "95%_HPD")]
    assert mammals.annotations["traits_model"].value == "BM"
    fit.write(file=(text := io.StringIO()), prefix="bm")
    assert "bm_home_range_median=" in text.getvalue()
    with pytest.warns(QBDWarning, match="mass_fit"):
        multivariate(mammals, traits.set_axis(["mass", "mass_mean"], axis=1), "BM").annotate()
    assert "mass_mean" not in mammals.seed_node.annotations.values_as_dict()


def test_a_shared_shift_is_found_on_its_branch(mammals):
    regimes = Regimes.from_clades(mammals, {"fast": ("U._maritimus", "C._lupus")}, background="slow")
    rates = {"sigma2_fast": 1.0, "sigma2_slow": 0.01}
    traits = {name: simulate(mammals, "BMS", rates, regimes=regimes, rng=seed).tips for seed, name in enumerate("abc")}
    fit = multivariate(mammals, pd.DataFrame(traits), "HiddenRates")
    painted = multivariate(mammals, pd.DataFrame(traits), "BMS", regimes=regimes)
    evidence, truth = compute_shift_evidence(get_state(fit)), painted.ancestral_states()
    assert evidence.supported_branches["direction"].to_dict() == {painted.shifts().index[0]: "slower to faster"}
    assert fit.shifts().columns.tolist() == painted.shifts().columns.tolist()
    assert ((fit.ancestral_states()["phase"] == 2) == (truth["phase"] == "fast")).mean() > 0.95
    assert np.corrcoef(fit.rates()["multiplier"], painted.rates()["multiplier"])[0, 1] > 0.9
