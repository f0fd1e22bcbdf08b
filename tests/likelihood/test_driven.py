"""The likelihood of a trait with a driver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from dendropy_qbd import Driver, GaussianTraitModel, QBDTraitModel, datasets, limits, models
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models import Parameter

from ..support import EDGE_CASE_TREES, VALUES, parse_newick, read_reference
from .naive import compute_numerical_gradient

DRIVER_VALUES = {"a": 1.0, "b": 2.2, "c": 3.0, "d": 1.6}
SMALL_GRID = {"levels": 12, "bounds": (-1, 2)}
PARAMS = {"DrivenRate": [0.1, 0.9, 0.7], "DrivenOptimum": [0.3, 0.8, 0.4, 0.5, 0.7], "Correlated": [0.3, 0.2, 0.7]}


def build_driver(values=DRIVER_VALUES, **options):
    return Driver(values, **{"levels": 9, "bounds": (0, 4), **options})


@pytest.mark.long
@pytest.mark.parametrize("row", list(read_reference("driven").itertuples()), ids=lambda row: row.model)
def test_the_mammals_match_their_reference_and_fits_reach_it(row):
    tree, traits = datasets.load("mammals")
    mass = Driver(np.log(traits["body_mass"]), bounds=(-2, 11))
    model = QBDTraitModel(tree, np.log(traits["home_range"]), row.model, bounds=(-8, 10), driver=mass)
    params = {name: float(value) for name, value in (pair.split("=") for pair in row.params.split())}
    assert model.log_likelihood(params) == pytest.approx(row.log_likelihood, abs=1e-5)
    assert model.fit().log_likelihood > row.log_likelihood - 1e-4


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize(
    "second", [build_driver(), build_driver({"a": (0.5, 2.5), "c": 3.0, "d": 1.6}, se={"c": 0.4, "d": 0.0})]
)
def test_equal_rates_give_the_product_of_two_likelihoods(shape, second):
    tree, trait = parse_newick(EDGE_CASE_TREES[shape]), VALUES | {"d": None}
    driven = QBDTraitModel(tree, trait, "DrivenRate", driver=second, **SMALL_GRID).evaluate([0.4, 0.4, 0.7])
    trait_result = QBDTraitModel(tree, trait, "BoundedBM", **SMALL_GRID).evaluate([0.4])
    driver_result = QBDTraitModel(tree, second.values, "BoundedBM", levels=9, bounds=(0, 4), se=second.se).evaluate(
        [0.7]
    )
    independent = QBDTraitModel(tree, trait, "BoundedBM", driver=second, **SMALL_GRID).evaluate([0.4, 0.7])
    for joint in (driven, independent):
        assert joint.log_likelihood == pytest.approx(
            trait_result.log_likelihood + driver_result.log_likelihood, abs=1e-10
        )
        states = joint.ancestral_states()
        assert_allclose(states["mean"], trait_result.ancestral_states()["mean"], atol=1e-10)
        assert_allclose(states.iloc[:, 8:], driver_result.ancestral_states()[["mean", "lower", "upper"]], atol=1e-10)


def compute_bivariate_moments(tree, sigma2, alpha, theta, slope, driver_rate):
    """Return the root loadings, constant and covariance of the two traits at the tips, given the root."""
    drift, noise = np.array([[-alpha, alpha * slope], [0, 0]]), np.diag([sigma2, driver_rate])

    def compute_covariance(time):  # By Van Loan's method.
        exponential = expm(np.block([[-drift, noise], [np.zeros((2, 2)), drift.T]]) * time)
        return exponential[2:, 2:].T @ exponential[:2, 2:]

    tips = [tree.find_node_with_taxon_label(name) for name in VALUES]
    depths = [tip.distance_from_root() for tip in tips]

    def compute_cross_covariance(one, other):
        labels = {tips[one].taxon.label, tips[other].taxon.label}
        shared = depths[one] if one == other else tree.mrca(taxon_labels=labels).distance_from_root()
        return (
            expm(drift * (depths[one] - shared)) @ compute_covariance(shared) @ expm(drift * (depths[other] - shared)).T
        )

    loadings = np.vstack([expm(drift * depth) for depth in depths])
    constant = np.tile([theta, 0], 4) - loadings @ [theta, 0]
    return (
        loadings,
        constant,
        np.block([[compute_cross_covariance(one, other) for other in range(4)] for one in range(4)]),
    )


def test_a_driven_optimum_converges_to_the_bivariate_normal(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 50_000)
    tree, params = parse_newick(EDGE_CASE_TREES["fossils"]), PARAMS["DrivenOptimum"]
    loadings, constant, covariance = compute_bivariate_moments(tree, *params)
    residuals = (
        np.ravel([(VALUES[name], DRIVER_VALUES[name] - np.mean(list(DRIVER_VALUES.values()))) for name in VALUES])
        - constant
    )
    # A normal root so wide that it is flat, scaled to be uniform between the bounds.
    root_variance, spans = 1e7, 30 * 12
    total_covariance = covariance + 0.4**2 * np.eye(8) + root_variance * loadings @ loadings.T
    expected = multivariate_normal(cov=total_covariance).logpdf(residuals) + np.log(2 * np.pi * root_variance / spans)
    errors = []
    for levels in (30, 60, 120):
        second = Driver(DRIVER_VALUES, se=0.4, levels=levels, bounds=(-4, 8))
        model = QBDTraitModel(tree, VALUES, "DrivenOptimum", se=0.4, levels=3 * levels, bounds=(-15, 15), driver=second)
        errors.append(abs(model.log_likelihood(params) - expected))
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 0.02
    assert model._problem.get_approximation().compute_log_likelihoods(np.array([params]))[0] == pytest.approx(
        expected, abs=0.03
    )


@pytest.mark.parametrize("root", ["uniform", "optimum", 0.3])
@pytest.mark.parametrize("name", [*PARAMS, "DrivenOptimum+noise"])
def test_gradients_equal_differences(name, root):
    params = np.array(PARAMS[name.removesuffix("+noise")] + [0.2] * name.endswith("+noise"))
    model = QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["polytomy"]), VALUES, name, driver=build_driver(se=0.2), root=root, **SMALL_GRID
    )
    assert_allclose(
        model.gradient(params), compute_numerical_gradient(model.log_likelihood, params), rtol=1e-6, atol=1e-8
    )


def test_correlated_is_exact_brownian_motion_of_the_residual():
    tree, mean = parse_newick(EDGE_CASE_TREES["fossils"]), np.mean(list(DRIVER_VALUES.values()))
    result = QBDTraitModel(tree, VALUES, "Correlated", driver=build_driver(), **SMALL_GRID).evaluate(
        PARAMS["Correlated"]
    )
    residuals = {name: value - 0.2 * (DRIVER_VALUES[name] - mean) for name, value in VALUES.items()}
    residual = GaussianTraitModel(tree, residuals, root="uniform", **SMALL_GRID).evaluate([0.3])
    driver_result = QBDTraitModel(tree, DRIVER_VALUES, "BoundedBM", levels=9, bounds=(0, 4)).evaluate([0.7])
    assert result.log_likelihood == pytest.approx(residual.log_likelihood + driver_result.log_likelihood)
    states, residual_states, driver_states = (item.ancestral_states() for item in (result, residual, driver_result))
    assert_allclose(states["mean"], residual_states["mean"] + 0.2 * (driver_states["mean"] - mean), atol=1e-3)
    assert_allclose(states["sd"], np.hypot(residual_states["sd"], 0.2 * driver_states["sd"]), atol=1e-3)
    assert_allclose(result.draw_states(4000, rng=0)[0].std(axis=1), states["sd"], rtol=0.05, atol=1e-12)


def build_custom_driven_optimum():
    kinds = {"alpha": "rate", "theta": "value", "slope": "real", "sigma2": "variance"}
    return models.Diffusion(
        lambda x, second, alpha, theta, slope: alpha * (theta + slope * (second - 1.95) - x),
        lambda x, second, sigma2: sigma2,
        [Parameter(*pair) for pair in kinds.items()],
        driven=True,
    )


def test_a_custom_diffusion_receives_the_driver():
    tree = parse_newick(EDGE_CASE_TREES["fossils"])
    built_in, custom = (
        QBDTraitModel(tree, VALUES, model, driver=build_driver(), **SMALL_GRID)
        for model in ("DrivenOptimum", build_custom_driven_optimum())
    )
    params, order = dict(zip(built_in.parameter_names, PARAMS["DrivenOptimum"], strict=True)), [1, 2, 3, 0, 4]
    assert custom.log_likelihood(params) == pytest.approx(built_in.log_likelihood(params))
    assert_allclose(custom.gradient(params), built_in.gradient(params)[order], rtol=1e-6)


def compute_bivariate_log_density(tree, trait, second, sigma2, slope, rate):
    """Return the trait's log density given the driver, with the trait's root integrated out, from a dense matrix."""
    leaves = {leaf.taxon.label: leaf for leaf in tree.leaf_node_iter()}
    distances = tree.phylogenetic_distance_matrix()
    pair_distances = np.array([[distances(leaves[a].taxon, leaves[b].taxon) for b in trait.index] for a in trait.index])
    shared, is_observed = 1e5 - pair_distances / 2, second.notna().to_numpy()
    weights = np.linalg.solve(shared[np.ix_(is_observed, is_observed)], shared[is_observed]).T
    covariance = sigma2 * shared + slope**2 * rate * (shared - weights @ shared[is_observed])
    return multivariate_normal(slope * weights @ second[is_observed], covariance).logpdf(trait)


def test_a_missing_driver_value_is_integrated_out():
    tree, traits = datasets.load("mammals")
    trait, mass = np.log(traits["home_range"]), np.log(traits["body_mass"]).mask(np.arange(49) % 17 == 3)
    rate = GaussianTraitModel(tree, mass, "BM").fit().params["sigma2"]
    model = QBDTraitModel(tree, trait, "Correlated", bounds=(-90, 90), levels=2000, driver=Driver(mass, levels=201))
    slopes = (0.0, 1.0, 3.0)
    actual = [model.log_likelihood([0.1, slope, rate]) for slope in slopes]
    dense = [compute_bivariate_log_density(tree, trait, mass, 0.1, slope, rate) for slope in slopes]
    assert_allclose(np.diff(actual), np.diff(dense), atol=0.15)


@pytest.mark.parametrize(("name", "noise"), [("Correlated", []), ("Correlated+noise", [0.2])])
def test_gradient_and_tips_with_a_missing_driver_value(name, noise):
    model = QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]),
        VALUES,
        name,
        driver=build_driver(DRIVER_VALUES | {"b": None}),
        **SMALL_GRID,
    )
    result = model.evaluate([*PARAMS["Correlated"], *noise])
    problem, values = get_fit(result).problem, get_fit(result).values
    steps = 1e-6 * np.eye(len(values))
    expected = [
        (problem.compute_log_likelihood(values + h) - problem.compute_log_likelihood(values - h)) / 2e-6 for h in steps
    ]
    assert_allclose(problem.compute_value_and_gradient(values, np.ones(len(values), bool))[1], expected, rtol=1e-5)
    tip = result.ancestral_states().set_index("label").loc["b"]
    assert noise or (tip["mean"], tip["sd"]) == pytest.approx((VALUES["b"], 0.0), abs=1e-6)
