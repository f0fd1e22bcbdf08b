import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, load_result, simulate
from dendropy_qbd.inference.fit import get_fit

from ..support import EDGE_CASE_TREES, VALUES, parse_newick
from .naive import compute_numerical_gradient

PARAMS = {
    "BoundedOU": [0.3, 0.8, 0.63],
    "HiddenOptima": [0.3, 0.8, 0.22, 0.71, 0.5],
    "HiddenRegimes": [0.3, 0.1, 0.8, -5.0, 0.71, 0.5],
}


def build_grid_model(name, root="optimum", **options):
    return QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, name, levels=10, bounds=(0, 1), root=root, **options
    )


@pytest.mark.parametrize(
    ("optima", "weights"),
    [((0.22, 0.75), {(1, 0): 0.3, (2, 0): 0.7, (7, 1): 1}), ((-3, 0.99), {(0, 0): 1, (9, 1): 1})],
)
def test_the_root_is_split_between_the_nearest_centers(optima, weights):
    prior = np.zeros((10, 2))
    for state, weight in weights.items():
        prior[state] = weight
    params = [0.3, 0.8, *optima, 0.5]
    expected = build_grid_model("HiddenOptima", prior).log_likelihood(params)
    assert build_grid_model("HiddenOptima").log_likelihood(params) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", PARAMS)
@pytest.mark.parametrize("rate_factor", [1, 1e4])
def test_gradient(name, rate_factor):
    model = build_grid_model(name, se="estimate", stem=0.1)
    params = [*PARAMS[name][:-1], PARAMS[name][-1] * (rate_factor if name != "BoundedOU" else 1), 0.1]
    assert_allclose(
        model.gradient(params), compute_numerical_gradient(model.log_likelihood, params), rtol=1e-5, atol=1e-7
    )


def test_root_optimum_is_ml_without_optima():
    params = [0.1, 0.4, 0.5]
    at_optimum, ml_root = (build_grid_model("HiddenRates", root).evaluate(params) for root in ("optimum", "ml"))
    assert (at_optimum.log_likelihood, at_optimum.k) == (ml_root.log_likelihood, 4)
    assert build_grid_model("HiddenOptima").evaluate(PARAMS["HiddenOptima"]).k == 5


def test_a_nested_model_keeps_its_root():
    problem = get_fit(build_grid_model("BoundedOU").evaluate(PARAMS["BoundedOU"])).problem
    ((nested, embed),) = problem.list_nested_problems()
    value = problem.compute_log_likelihood(problem.parse_params(embed({"sigma2": 0.3})))
    assert value == pytest.approx(nested.compute_log_likelihood(np.array([0.3])), abs=1e-10)


def test_an_observed_root_replaces_the_optimum():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    model = QBDTraitModel(tree, VALUES, "BoundedOU", root="optimum", node_values={tree.seed_node: 0.2})
    result = model.evaluate(PARAMS["BoundedOU"])
    assert (math.isfinite(result.log_likelihood), result.k) == (True, 3)


@pytest.mark.parametrize(("name", "params"), [("BM", [0.3]), ("OU", PARAMS["BoundedOU"])])
def test_gaussian_models_treat_root_optimum_as_ml(name, params):
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    at_optimum, ml_root = (
        GaussianTraitModel(tree, VALUES, name, root=root).evaluate(params) for root in ("optimum", "ml")
    )
    assert (at_optimum.log_likelihood, at_optimum.k) == (ml_root.log_likelihood, ml_root.k)


def test_saving_and_simulating(tmp_path):
    build_grid_model("HiddenOptima").evaluate(PARAMS["HiddenOptima"]).save(tmp_path / "fit.json")
    assert "(assumed to lie at the optimum)" in load_result(tmp_path / "fit.json").summary()
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    history = simulate(tree, "BoundedOU", PARAMS["BoundedOU"], bounds=(0, 1), root="optimum", rng=0)
    assert history.nodes["value"][0] == pytest.approx(0.63, abs=0.02)


@pytest.mark.parametrize(
    ("name", "root", "assumed"), [("OU", "ml", True), ("OU", "stationary", False), ("BM", "ml", False)]
)
def test_the_summary_says_when_the_root_is_assumed(mammals, name, root, assumed):
    fit = GaussianTraitModel(mammals, "home_range", name, root=root, transform="log").fit()
    assert ("assumed to lie at the optimum" in fit.summary()) == assumed


def test_the_optimum_at_the_root_is_that_of_its_likeliest_phase(mammals):
    model = QBDTraitModel(mammals, "body_mass", "HiddenOptima", levels="exact", transform="log")
    for optima in ([4.5, 9.0], [0.0, 4.5]):
        result = model.evaluate([0.1, 0.02, *optima, 0.002])
        fit = get_fit(result)
        assert fit.problem.estimate_root_optimum(fit.values) == optima[result.ancestral_states()["phase"][0] - 1] == 4.5
