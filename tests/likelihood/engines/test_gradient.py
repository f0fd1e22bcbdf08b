import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import QBDTraitModel, models
from dendropy_qbd.likelihood.grid.engine import uniformization as uniformisation

from ...support import EDGE_CASE_TREES, LOG_MASS, VALUES, generate_random_model, parse_newick
from ..naive import compute_numerical_gradient

PARAMS = {
    "QBD0": [7],
    "QBD0(untied)": [7, 3],
    "QBD1": [9, 1, 2, 8],
    "QBD2": [5, 1, 2, 3, 4, 6, 1, 2, 3, 2],
    "QBD3": [2, 1, 4, 3, 2, 1, 6, 5],
    "QBD4": [0.8, 0.6, 4, 2, 0.5, 1, 2],
    "BoundedBM": [0.1],
    "Trend": [0.1, -0.2],
    "BoundedOU": [0.1, 0.8, 0.4],
    "HiddenRates(3, free)": [0.01, 0.1, 0.3, 1, 2, 0.5, 0.3, 0.2, 0.1],
    "HiddenOptima": [0.1, 0.8, 0.2, 0.7, 0.5],
    "HiddenTrends": [0.1, -0.2, 0.3, 0.5],
}


def check_gradient(model, params, tolerance=1e-6):
    # Scaled by the parameters, so that one tolerance serves rates of any size.
    expected, scale = (
        compute_numerical_gradient(model.log_likelihood, params, 1e-3),
        np.where(params, np.abs(params), 1.0),
    )
    assert_allclose(model.gradient(params) * scale, expected * scale, rtol=tolerance, atol=tolerance)


def build_small_model(model, shape="fossils", levels=15, **options):
    return QBDTraitModel(parse_newick(EDGE_CASE_TREES[shape]), VALUES, model, levels=levels, bounds=(0, 1), **options)


@pytest.mark.parametrize("root", ["uniform", "stationary", "fitzjohn", "ml", 0.5])
@pytest.mark.parametrize("name", PARAMS)
def test_built_in_models(name, root):
    check_gradient(build_small_model(name, root=root, stem=0.2), PARAMS[name])


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("params", [[1e-9, 1], [2, 1e-6], [3, 1e4], [2, 1e8], [3e3, 5]], ids=str)
def test_user_models_at_low_and_high_rates(shape, by_level, params):
    check_gradient(
        build_small_model(generate_random_model(np.random.default_rng(0), 15, 2, by_level=by_level), shape), params
    )


@pytest.mark.parametrize(
    ("name", "params"),
    [("QBD3", [1.2, 1.2, 3e3, 2e4, 40, 0.3, 30, 1]), ("QBD2", [8, 1, 1, 12, 1, 1, 18, 8, 1, 1e8])],
)
def test_stiff_rates_on_the_mammals(mammals, name, params):
    check_gradient(QBDTraitModel(mammals, "body_mass", name, levels=41, **LOG_MASS), params, 1e-5)


@pytest.mark.parametrize(("name", "params"), [("BoundedBM", [1e-13]), ("Trend", [5.0, 3e3])])
def test_beyond_floating_point(name, params):
    check_gradient(build_small_model(name, levels=45 if name == "BoundedBM" else 101), params)


def test_estimated_error(mammals):
    check_gradient(
        QBDTraitModel(mammals, "body_mass", "HiddenRates", se="estimate", **LOG_MASS), [0.02, 0.2, 0.02, 0.3]
    )
    check_gradient(build_small_model("BoundedOU", se="estimate", root="fitzjohn"), [0.1, 0.8, 0.4, 0.05])


def test_long_branches_whose_powers_do_not_fit_in_memory(mammals, monkeypatch):
    monkeypatch.setattr(uniformisation, "_MAX_STORED_VALUES", 1000)
    check_gradient(QBDTraitModel(mammals, "body_mass", "QBD0", **LOG_MASS), [10.0])


@pytest.mark.parametrize(
    ("name", "params", "index"), [("HiddenRates", [0.01, 0.3, 0], 2), ("BoundedOU", [0.1, 0, 0.4], 1)]
)
def test_at_a_rate_of_zero(name, params, index):
    model, step = build_small_model(name), 1e-7 * (np.arange(3) == index)
    forward = (model.log_likelihood(params + step) - model.log_likelihood(params)) / 1e-7
    assert model.gradient(params)[index] == pytest.approx(forward, rel=1e-5)


def test_a_users_function_need_not_take_complex_numbers():
    def blocks(rate, bias):
        return [[rate * math.exp(bias)]], [[abs(rate)]], [[0]]

    check_gradient(build_small_model(models.Custom(blocks, [models.Parameter("bias", "real")])), [5.0, -0.3])
