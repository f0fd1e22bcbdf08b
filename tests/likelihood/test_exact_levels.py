"""What `levels="exact"` means, shown on the models with one phase."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, compare, load_result, models, plot, simulate

from ..support import EDGE_CASE_TREES, VALUES, parse_newick
from .naive import compute_naive_moments, compute_numerical_gradient

PARAMS = {"BM": [0.3], "OU": [0.3, 0.8, 0.6], "Trend": [0.3, -0.2]}


def build_exact_model(name, **options):
    return QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, name, levels="exact", **options)


@pytest.mark.parametrize("name", PARAMS)
def test_one_phase_is_the_gaussian_model(name, tmp_path):
    gaussian = GaussianTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, name).evaluate(PARAMS[name])
    actual = build_exact_model(name).evaluate(PARAMS[name])
    assert (actual.log_likelihood, actual.k) == (gaussian.log_likelihood, gaussian.k)
    assert actual.summary() == gaussian.summary()
    for result in (actual, gaussian):
        result.save(tmp_path / "fit.json")
        for model_name in (None, name):
            assert load_result(tmp_path / "fit.json", model=model_name).summary() == result.summary()


def test_trend_equals_the_dense_normal():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    _, covariance = compute_naive_moments(tree, 0.3, 0.0, 0.0, 0.2, 0.0)
    nodes, tips = list(tree.preorder_node_iter()), tree.leaf_nodes()
    observed = [nodes.index(tip) for tip in tips]
    normal = multivariate_normal(
        [0.2 - 0.4 * tip.distance_from_root() for tip in tips], covariance[np.ix_(observed, observed)]
    )
    expected = normal.logpdf([VALUES[tip.taxon.label] for tip in tips])
    assert build_exact_model("Trend", root=0.2).log_likelihood([0.3, -0.4]) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("root", ["optimum", "uniform", "fitzjohn", 0.2])
def test_gradient_of_trend(root):
    model, params = build_exact_model("Trend", root=root, se="estimate", stem=0.1), [0.3, -0.2, 0.1]
    assert_allclose(
        model.gradient(params), compute_numerical_gradient(model.log_likelihood, params), rtol=1e-6, atol=1e-8
    )


def test_bounds_only_limit_a_uniform_root():
    narrow = {"bounds": (0.3, 0.5)}
    assert build_exact_model("BM", **narrow).log_likelihood([0.3]) == build_exact_model("BM").log_likelihood([0.3])
    uniform = build_exact_model("BM", root="uniform", **narrow).evaluate([0.3])
    assert uniform.log_likelihood == build_exact_model("BM", root=(0.3, 0.5)).log_likelihood([0.3])
    assert plot.histogram(uniform).patches[0].get_data().values.sum() == len(VALUES)
    assert build_exact_model("BM", bounds=(-1e9, 1e9)).fit().params.equals(build_exact_model("BM").fit().params)


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        ("QBD0", "HiddenRates"),
        ("BoundedOU", "use OU"),
        (models.Diffusion(lambda x: 0 * x, lambda x, s: s, [models.Parameter("s")]), "BM"),
    ],
)
def test_a_grid_only_model_raises(model, remedy):
    with pytest.raises(ModelError, match=f"requires a grid.*number of levels.*{remedy}"):
        build_exact_model(model)


def test_bad_options_are_refused():
    with pytest.raises(ModelError, match="'exact'"):
        QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, levels="exakt")
    with pytest.raises(ModelError, match="cannot be an array"):
        build_exact_model("BM", root=np.ones(101))


def test_grid_only_methods_raise():
    model = build_exact_model("BM")
    fit = model.fit()
    assert math.isnan(fit.log_probability)
    assert math.isnan(fit.drift)
    calls = [fit.check_grid, fit.tip_likelihoods, fit.root_likelihoods, lambda: fit.generator]
    calls += [lambda: model.log_probability([0.3]), lambda: model.log_probability([0.3], algorithm="slices")]
    for call in calls:
        with pytest.raises(ModelError, match="belongs to a grid"):
            call()


def test_a_comparison_adds_no_grid_models_or_grid_notes(mammals):
    comparison = compare(mammals, "body_mass", ["OU"], levels="exact")  # On a grid, these values would crowd.
    assert list(comparison.table.index) == ["OU"]
    assert {note.kind for note in comparison.notes} == {"better_as_logs", "out_of_line"}
    assert "Grid" not in comparison.summary()


@pytest.mark.parametrize(("name", "root"), [("BM", 0.0), ("OU", 0.6), ("Trend", 0.0)])
@pytest.mark.parametrize("bounds", [None, (5, 6)])
def test_a_simulation_starts_at_zero_or_the_optimum(name, root, bounds):
    history = simulate(
        parse_newick(EDGE_CASE_TREES["fossils"]), name, PARAMS[name], levels="exact", bounds=bounds, rng=0
    )
    assert history.nodes["value"][0] == root


def test_a_root_at_the_optimum_has_the_error_of_that_estimate():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    _, covariance = compute_naive_moments(tree, *PARAMS["OU"], 0.6, 0.0)
    tips = [index for index, node in enumerate(tree.preorder_node_iter()) if node.is_leaf()]
    root = build_exact_model("OU").evaluate(PARAMS["OU"]).ancestral_states().iloc[0]
    assert root["mean"] == pytest.approx(0.6)
    assert root["sd"] ** -2 == pytest.approx(np.linalg.inv(covariance[np.ix_(tips, tips)]).sum())
