"""The painted models, against a dense covariance matrix and the fits of other programs."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dendropy_qbd import GaussianTraitModel, Regimes, datasets, simulate
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.registry import PAINTED

from ..support import filter_notes, parse_newick
from .naive import compute_numerical_gradient

TREE = "((a:1,b:0.4,c:1.5):0.7,((d:0.9,e:1.2):0,(f:0.5,g:0.3):1.1):0.6,h:2);"
TRAIT = {"a": 1.0, "b": 0.3, "c": 2.1, "d": -0.4, "e": 0.2, "f": 1.4, "h": 0.8}
REGIME_NAMES = ("x", "y_1", "z")


def load_painted_mammals():
    tree = datasets.load("mammals").tree
    clades = {"carnivore": ("U._maritimus", "P._leo"), "bear": ("U._maritimus", "U._americanus")}
    return tree, Regimes.from_clades(tree, clades, background="herbivore", stem={"carnivore": 0.25, "bear": 0.8})


def draw_regimes(tree, rng):
    source = wrap_tree(tree)
    lengths = source.flatten_and_warn(0.0).length[1:]
    counts = rng.integers(1, 4, len(lengths))
    segment_lengths = np.concatenate(
        [length * rng.dirichlet(np.ones(n)) for length, n in zip(lengths, counts, strict=True)]
    )
    first = np.append([0, 0], counts.cumsum())
    return Regimes.from_painting(
        source, Painting(REGIME_NAMES, first, rng.integers(0, 3, len(segment_lengths)), segment_lengths, 1)
    )


def compute_dense_moments(tree, regimes, params, root, stem):
    """Return the moments of all nodes. Each is a weighted sum of one shock per segment, and one at the root."""

    def get_regime_params(regime):
        return [params.get(f"{name}_{regime}", params.get(name, 0.0)) for name in ("sigma2", "alpha", "theta")]

    sigma2, alpha, theta = get_regime_params(REGIME_NAMES[1])
    root_state = (
        (theta, {0: math.sqrt(sigma2 / (2 * alpha))}) if root == "stationary" else (theta if root == "ml" else root, {})
    )
    states, shocks = {None: root_state}, 1
    for node in tree.preorder_node_iter():
        mean, weights = states[node.parent_node]
        for regime, time in regimes.segments(node) if node.parent_node else [(REGIME_NAMES[1], stem)]:
            sigma2, alpha, theta = get_regime_params(regime)
            decay = math.exp(-alpha * time)
            variance = sigma2 * (1 - decay**2) / (2 * alpha) if alpha else sigma2 * time
            mean = theta + decay * (mean - theta)
            weights = {shock: decay * weight for shock, weight in weights.items()} | {shocks: math.sqrt(variance)}
            shocks += 1
        states[node] = mean, weights
    del states[None]
    loadings = np.array([[weights.get(shock, 0.0) for shock in range(shocks)] for _, weights in states.values()])
    return np.array([mean for mean, _ in states.values()]), loadings @ loadings.T


def draw_params(model, rng):
    return {name: rng.uniform(0.2, 2.0) for name in model.parameter_names}


@pytest.mark.parametrize("stem", [0.0, 0.4])
@pytest.mark.parametrize(
    ("name", "root"),
    [("BMS", 0.5), *((name, root) for name in list(PAINTED)[1:] for root in ("ml", "stationary", 0.5))],
)
def test_likelihood_and_ancestors_match_a_dense_matrix(name, root, stem):
    rng, tree = np.random.default_rng(1), parse_newick(TREE)
    regimes = draw_regimes(tree, rng)
    model = GaussianTraitModel(tree, TRAIT, name + "+noise", regimes=regimes, root=root, stem=stem, se=0.2)
    params = draw_params(model, rng)
    mean, covariance = compute_dense_moments(tree, regimes, params, root, stem)
    nodes = list(tree.preorder_node_iter())
    observed = [index for index, node in enumerate(nodes) if node.taxon and node.taxon.label in TRAIT]
    values = np.array([TRAIT[nodes[index].taxon.label] for index in observed])
    tip_covariance = covariance[np.ix_(observed, observed)] + (0.2**2 + params["se"] ** 2) * np.eye(len(observed))
    assert model.log_likelihood(params) == pytest.approx(
        multivariate_normal.logpdf(values, mean[observed], tip_covariance)
    )
    states = model.evaluate(params).ancestral_states()
    expected = mean + covariance[:, observed] @ np.linalg.solve(tip_covariance, values - mean[observed])
    assert states["mean"].to_numpy() == pytest.approx(expected)
    assert list(states["phase"]) == [REGIME_NAMES[1], *(regimes.segments(node)[-1][0] for node in nodes[1:])]


@pytest.mark.parametrize("root", ["ml", "stationary", "uniform", "fitzjohn", (0.0, 1.0)])
@pytest.mark.parametrize("name", PAINTED)
def test_gradient(name, root):
    rng, tree = np.random.default_rng(2), parse_newick(TREE)
    root = 0.5 if (name, root) == ("BMS", "stationary") else root
    model = GaussianTraitModel(tree, TRAIT, name + "+noise", regimes=draw_regimes(tree, rng), root=root, stem=0.3)
    point = np.array(list(draw_params(model, rng).values()))
    assert model.gradient(point) == pytest.approx(
        compute_numerical_gradient(model.log_likelihood, point), rel=1e-5, abs=1e-6
    )


def test_likelihood_at_given_values():
    """From a dense covariance matrix, built independently."""
    tree, regimes = load_painted_mammals()
    model = GaussianTraitModel(tree, "home_range", "OUMVA", regimes=regimes, transform="log")
    assert model.log_likelihood([0.2, 0.6, 0.4, 0.02, 0.1, 0.05, 6, 3, 2]) == pytest.approx(-97.5133108, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "k", "expected"),
    [("BMS", 4, -101.21325), ("OUM", 5, -95.78860), ("OUMV", 7, -92.68928), ("OUMA", 7, -92.04124)],
)
def test_fits_match_reference_values(name, k, expected):
    """From OUwie 3.0.3; OUMA from a dense covariance matrix."""
    tree, regimes = load_painted_mammals()
    fit = GaussianTraitModel(tree, "home_range", name, regimes=regimes, transform="log").fit()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert (fit.k, fit.converged, fit.notes) == (k, True, ())


def test_rate_and_alpha_of_a_small_regime_are_unidentifiable():
    tree, regimes = load_painted_mammals()
    fit = GaussianTraitModel(tree, "home_range", "OUMVA", regimes=regimes, transform="log").fit()
    assert fit.log_likelihood > -91.81441 - 1e-3  # From a dense covariance matrix.
    assert any("alpha_bear" in note.values.get("names", ()) for note in fit.notes)
    assert fit.summary().count("; half-life") == 3


def test_epoch_optima_are_unidentifiable_from_extant_tips():
    tree, _ = load_painted_mammals()
    fit = GaussianTraitModel(tree, "home_range", "OUM", regimes=Regimes.from_ages(tree, 20), transform="log").fit()
    (note,) = fit.notes
    assert (note.kind, note.values["names"]) == ("flat_optima", ("theta_before_20", "theta_after_20"))


def test_a_regime_with_a_steady_trend_is_followed_to_the_end_of_its_ridge():
    tree, _ = load_painted_mammals()
    regimes = draw_regimes(tree, np.random.default_rng(3))
    truth = {
        "sigma2": 0.01,
        "alpha_x": 1e-7,
        "alpha_y_1": 0.02,
        "alpha_z": 0.02,
        "theta_x": 3e6,
        "theta_y_1": 0,
        "theta_z": 0,
    }
    has_note = []
    for seed in range(4):
        model = GaussianTraitModel(
            tree, simulate(tree, "OUMA", truth, regimes=regimes, rng=seed).tips, "OUMA", regimes=regimes
        )
        fit = model.fit()
        extrapolated = dict(fit.params) | {
            "alpha_x": fit.params["alpha_x"] / 100,
            "theta_x": fit.params["theta_x"] * 100,
        }
        assert model.log_likelihood(extrapolated) < fit.log_likelihood + 1e-3
        has_note.append(any(note.values["regimes"][0] == "x" for note in filter_notes(fit, "no_pull_in_regimes")))
    assert any(has_note)
