"""White for several traits: independent species with a full covariance matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, pearsonr

from dendropy_qbd import GaussianTraitModel, datasets, load_result, multivariate
from dendropy_qbd.cli import main
from dendropy_qbd.likelihood.multivariate.gaussian import build_gaussian_problem
from dendropy_qbd.optimize.multivariate.gaussian import fit_gaussian

from ...reporting.pages import render_report
from ...support import parse_newick
from .test_gaussian import SAMPLES, build_edge_case_sample, draw_params

TREE, MAMMALS = datasets.load("mammals")


def simulate_independent_traits(seed=0):
    values = np.random.default_rng(seed).multivariate_normal([3, -1], [[1, 0.6], [0.6, 2]], len(MAMMALS))
    return pd.DataFrame(values, MAMMALS.index, ["x", "y"])


def compute_dense_log_likelihood(sample, params):
    residuals = (sample.values - sample.design @ params.coefficients).ravel()
    covariance = np.kron(np.eye(len(sample.tree)), params.rates) + np.diag(sample.errors.ravel() ** 2)
    is_observed = ~np.isnan(residuals)
    return multivariate_normal(cov=covariance[np.ix_(is_observed, is_observed)]).logpdf(residuals[is_observed])


@pytest.mark.parametrize("sample_name", SAMPLES)
@pytest.mark.parametrize("has_observed_root", [False, True])
def test_log_likelihood_matches_dense_normal_density(sample_name, has_observed_root):
    sample = SAMPLES[sample_name]
    if has_observed_root:
        sample = replace(sample, values=np.vstack([np.ones(len(sample.traits)), sample.values[1:]]))
    problem = build_gaussian_problem("White", sample)
    params = draw_params(problem, 3)
    assert problem.compute_value_and_gradient(params)[0] == pytest.approx(
        compute_dense_log_likelihood(sample, params), rel=1e-10
    )


@pytest.mark.parametrize("is_complete", [True, False])
def test_fit_maximizes_dense_density_for_any_branch_length_unit(is_complete):
    sample = build_edge_case_sample(7, 40, is_complete=is_complete)
    rescaled = replace(sample, tree=replace(sample.tree, length=1e6 * sample.tree.length))
    fit = fit_gaussian(build_gaussian_problem("White", rescaled))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(compute_dense_log_likelihood(sample, fit.params))
    gradient = build_gaussian_problem("White", sample).compute_value_and_gradient(fit.params)[1]
    assert max(np.abs(gradient.rates).max(), np.abs(gradient.coefficients).max()) < 0.02


def test_default_comparison_selects_white_with_sample_statistics():
    traits = simulate_independent_traits()
    fit = multivariate(TREE, traits, n_jobs=1)
    assert (fit.name, fit.k, fit.verdict.is_settled) == ("White", 5, True)
    np.testing.assert_allclose(fit.rate_matrix, traits.cov(ddof=0))
    expected = pearsonr(traits["x"], traits["y"])
    assert fit.correlations.loc[0, ["estimate", "p_value"]].tolist() == pytest.approx(list(expected))
    np.testing.assert_allclose(
        fit.pca().scores.cov(ddof=0), np.diag(np.linalg.eigvalsh(fit.rate_matrix)[::-1]), atol=1e-9
    )


def test_ancestors_match_single_trait_model():
    trait = simulate_independent_traits()["x"]
    expected = GaussianTraitModel(TREE, trait, "White", se=0.3).fit()
    fit = multivariate(TREE, trait, "White", se=0.3)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    columns = ["mean", "sd"]
    np.testing.assert_allclose(fit.ancestral_states()[columns], expected.ancestral_states()[columns], atol=2e-3)


def test_white_accepts_zero_distance_and_estimated_error():
    tree = parse_newick("(((a:0,b:0):1,c:1,d:0.4):1,((e:1,f:1):0.5,g:1.5):0.5);")
    traits = pd.DataFrame(np.random.default_rng(0).normal(size=(7, 2)), [*"abcdefg"], ["x", "y"])
    for se in (None, "estimate"):
        fit = multivariate(tree, traits, "White", se=se)
        assert fit.name == "White"
        np.testing.assert_allclose(fit.rate_matrix, traits.cov(ddof=0))


def test_fit_with_missing_values_errors_and_predictor_is_saved_and_reported(tmp_path):
    traits = simulate_independent_traits().mask(np.eye(49, 2, dtype=bool)).assign(size=np.log(MAMMALS["body_mass"]))
    fit = multivariate(TREE, traits, "White", on="size", se=0.2)
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert np.isfinite(loaded.ancestral_states()[["mean", "sd"]].to_numpy()).all()
    assert np.isfinite(loaded.slope("y", "x")).all()
    assert "clearly vary together" in render_report(loaded, tmp_path).text["finding"]


def test_command_line_accepts_white(tmp_path):
    tree_path, traits_path, output_directory = tmp_path / "tree.nwk", tmp_path / "traits.csv", tmp_path / "output"
    TREE.write(path=tree_path, schema="newick")
    simulate_independent_traits().to_csv(traits_path)
    arguments = [tree_path, "--traits", traits_path, "--model", "White", "--out", output_directory, "--figures", "none"]
    main(["multivariate", *map(str, arguments)])
    assert load_result(output_directory / "result.json").name == "White"
