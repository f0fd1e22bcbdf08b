import numpy as np
import pytest

from dendropy_qbd.optimize.search import trust_region as quasi_newton


@pytest.mark.parametrize("radius", 10.0 ** np.arange(0, -40, -3))
def test_a_step_ascends_and_stays_within_any_radius(radius):
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(20, 4, 4)) * 10.0 ** rng.uniform(-4, 6, size=(20, 1, 4))
    curvature, gradient, ones = roots @ roots.transpose(0, 2, 1), rng.normal(size=(20, 4)), np.ones((20, 4))
    step = quasi_newton.compute_steps(curvature, np.full(20, radius), gradient, -9 * ones, 9 * ones)
    assert (np.linalg.norm(step, axis=1) <= 1.11 * radius).all()
    assert ((step * gradient).sum(axis=1) > 0).all()
