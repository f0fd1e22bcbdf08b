"""The fast paths for phases that differ sharply, against naive sums."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.ndimage import gaussian_filter1d

from dendropy_qbd import QBDTraitModel, models
from dendropy_qbd.likelihood.exact.engine.inference.posteriors import Posteriors, convolve_posteriors
from dendropy_qbd.likelihood.exact.engine.inference.switches import compute_unobserved_changes

from ....support import EDGE_CASE_TREES, VALUES, parse_newick
from ...naive import compute_numerical_gradient
from .naive import compute_cherry_log_density, enumerate_paths, enumerate_two_rate_paths

EXACT = {"levels": "exact"}
LENGTHS = 0.6, 0.5, 0.7
CHERRY = "(a:0.5,b:0.7);"


def add_tip_noise(paths, se):
    """Add `se` to the tip branches. The stem is the first of `LENGTHS`, and ends in no measurement."""

    def iter_noisy_paths(length, start):
        for *rest, variance in paths(length, start):
            yield *rest, variance + (0.0 if length == LENGTHS[0] else se**2)

    return iter_noisy_paths


@pytest.mark.parametrize(("se", "second"), [(0.0, 0.301), (0.0, 9.0), (0.02, 0.31), (0.02, -2.0)])
def test_rates_far_apart(se, second):
    sigma2 = [1e-5, 1.0]
    paths = add_tip_noise(partial(enumerate_two_rate_paths, switch=1.0, sigma2=sigma2), se)
    model = QBDTraitModel(
        parse_newick(CHERRY), {"a": 0.3, "b": second}, "HiddenRates", root=0.0, stem=0.6, se=se, **EXACT
    )
    expected = compute_cherry_log_density(paths, 2, LENGTHS, 0.0, 0.3, second)
    assert model.log_likelihood([*sigma2, 1.0]) == pytest.approx(expected, abs=1e-5)


def test_optima_with_noise_and_almost_no_diffusion():
    dynamics = {"switching": 0.05 * (1 - np.eye(2)), "sigma2": [1e-9] * 2, "alpha": [1.2] * 2, "theta": [-1, 2]}
    expected = compute_cherry_log_density(
        add_tip_noise(partial(enumerate_paths, **dynamics), 0.4), 2, LENGTHS, 0.0, 1.2, -0.4
    )
    model = QBDTraitModel(
        parse_newick(CHERRY), {"a": 1.2, "b": -0.4}, "HiddenOptima", root=0.0, stem=0.6, se=0.4, **EXACT
    )
    assert model.log_likelihood([1e-9, 1.2, -1, 2, 0.05]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "params", "se"),
    [
        ("HiddenRates", [1e-4, 1.0, 0.7], 0.0),
        ("HiddenRates", [1e-4, 1.0, 0.7], 0.05),
        (models.HiddenRegimes(vary=["sigma2"]), [1e-3, 1.0, 0.4, 0.3, 0.7], 0.0),
        ("HiddenOptima", [1e-3, 1.5, 0.1, 0.9, 2.0], 0.3),
        ("HiddenOptima", [0.3, 1.5, 0.4, 0.4, 2.0], 0.0),
        ("HiddenOptima(3)", [0.3, 1.5, -0.5, 0.4, 1.0, 2.0], 0.0),
    ],
    ids=str,
)
def test_gradients_through_levels_narrow_normals_and_symmetries(name, params, se):
    model = QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, name, se=se, **EXACT)
    expected = compute_numerical_gradient(lambda scale: model.log_likelihood(scale * params), np.ones(len(params)))
    np.testing.assert_allclose(model.gradient(params) * params, expected, rtol=1e-3, atol=1e-3)


def test_changes_with_no_data_follow_the_matrix_exponential():
    switching, start = np.array([[0, 3.0, 1e-7], [0.2, 0, 40.0], [0, 0.5, 0]]), np.array([0.7, 0.3, 0.0])
    leaving, delays, lengths = switching.sum(axis=1), np.array([0.0, 2.0]), np.array([1e-3, 5.0])
    actual = compute_unobserved_changes(switching, np.array([start, start]), delays, lengths)
    joined = np.block([[switching - np.diag(leaving), np.eye(3)], [np.zeros((3, 6))]])
    for delay, length, probability, expected, fractions in zip(delays, lengths, *actual, strict=True):
        initial = start @ expm(joined * delay)[:3, :3]
        assert probability == pytest.approx(1 - initial @ np.exp(-leaving * length))
        times = initial @ expm(joined * length)[:3, 3:]
        np.testing.assert_allclose(expected, times[:, None] * switching, rtol=1e-9)
        np.testing.assert_allclose(fractions, times / length, rtol=1e-9)


def test_a_clade_with_no_data_has_the_shifts_of_one_with_vague_data():
    tree, values = (
        parse_newick("((a:1,b:0.5):1,(c:0.4,((d:1,e:0.3):0.5,f:1):0.7):0.2);"),
        {"a": 0.0, "b": 3.0, "c": 1.0},
    )
    errors = dict.fromkeys("abc", 0.1)
    missing, vague = (
        QBDTraitModel(tree, data, "HiddenRates(free)", se=se, **EXACT).evaluate([0.1, 2, 0.3, 1]).shifts().sort_index()
        for data, se in ((values, errors), (values | dict.fromkeys("de", 1.0), errors | dict.fromkeys("de", 1e3)))
    )
    np.testing.assert_allclose(missing[["probability", "expected"]], vague[["probability", "expected"]], atol=1e-4)


@pytest.mark.parametrize("mode", ["reflect", "constant"])
def test_convolution_matches_scipy(mode):
    mass, sds = np.random.default_rng(0).random((2, 30)), np.array([[0.0, 0.4], [1.0, 6.0]])
    posteriors = Posteriors(np.array([0, 10, 30]), np.arange(30) / 2, np.full(30, 0.5), mass, np.zeros((2, 2)))
    actual = convolve_posteriors(posteriors, sds, reflecting=mode == "reflect").mass
    for (node, phase), sd in np.ndenumerate(sds):
        node_slice = slice(*posteriors.first[node : node + 2])
        expected = (
            gaussian_filter1d(mass[phase, node_slice], 2 * sd, mode=mode, truncate=7.0)
            if sd
            else mass[phase, node_slice]
        )
        np.testing.assert_allclose(actual[phase, node_slice], expected)


@pytest.mark.parametrize("difference", [1.1e-4, -1e-3, 1e-2, 0.09])
@pytest.mark.parametrize(
    ("name", "build_params"),
    [
        ("HiddenRates", lambda difference: [0.08, 0.08 * (1 + difference), 0.03]),
        ("HiddenRates(3)", lambda difference: [0.08, 0.08 * (1 + difference / 3), 0.08 * (1 + difference), 0.03]),
        ("HiddenOptima", lambda difference: [0.1, 0.02, 4.5, 4.5 + difference, 0.03]),
    ],
)
def test_search_gradient_is_accurate_for_nearly_equal_regimes(mammals, name, build_params, difference):
    model, params = (
        QBDTraitModel(mammals, "body_mass", name, transform="log", **EXACT),
        np.array(build_params(difference)),
    )
    expected = compute_numerical_gradient(lambda scale: model.log_likelihood(scale * params), np.ones(len(params)))
    _, actual = model._problem.compute_value_and_gradient(params, np.ones(len(params), dtype=bool), 1)
    np.testing.assert_allclose(actual * params, expected, atol=2e-3)
