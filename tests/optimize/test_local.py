"""The default local optimizer, on functions whose maxima are known."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, rosen, rosen_der

from dendropy_qbd._utils.progress import ProgressMonitor
from dendropy_qbd.models import Parameter
from dendropy_qbd.models.parameter import Scales
from dendropy_qbd.optimize.search.local import TRUST_BFGS, maximize_from_points, maximize_locally
from dendropy_qbd.optimize.search.objective import StoppingCriteria
from dendropy_qbd.optimize.search.transformed_objective import Coordinates, TransformedObjective

STRICT_CRITERIA = StoppingCriteria(evaluations=300, tolerance=1e-10)


class StubObjective:
    scales = Scales(1.0, 0.0, 1.0, 1.0, 0.0)

    def __init__(self, size, evaluate, limit):
        self.parameters = tuple(Parameter(f"x{i}", "real", lower=-limit, upper=limit) for i in range(size))
        self.search_bounds, self._evaluate = {}, evaluate

    def compute_value_and_gradient(self, values, *_):
        return self._evaluate(values)

    def estimate_seconds(self, _):
        return 0.0


def build_objective(size, evaluate, limit=5.0):
    function = StubObjective(size, evaluate, limit)
    return TransformedObjective(function, Coordinates(function, {}, {}), 1, ProgressMonitor())


def evaluate_rosenbrock(x):
    return -rosen(x), -rosen_der(x)


@pytest.mark.parametrize("seed", range(10))
def test_optimizer_solves_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(8, 5)) * np.geomspace(0.2, 10, 5), 3 * rng.normal(size=8)
    transformed = build_objective(
        5, lambda x: (-((matrix @ x - target) ** 2).sum(), 2 * matrix.T @ (target - matrix @ x)), 1.0
    )
    run = maximize_locally(transformed, np.zeros(5), STRICT_CRITERIA)
    assert run.finished
    assert run.value == pytest.approx(-2 * lsq_linear(matrix, target, (-1, 1), method="bvls").cost, abs=1e-7)


def test_optimizer_solves_rosenbrock_with_an_infeasible_region():
    transformed = build_objective(2, lambda x: (-math.inf, None) if x[1] < -0.3 else evaluate_rosenbrock(x))
    run = maximize_locally(transformed, np.array([-1.0, 1.0]), STRICT_CRITERIA)
    assert_allclose(transformed.coordinates.to_values(run.point), 1.0, atol=1e-4)


def test_batched_searches_match_separate_searches():
    transformed, starts = build_objective(2, evaluate_rosenbrock), np.random.default_rng(0).normal(size=(5, 2))
    batched = maximize_from_points(transformed, starts, TRUST_BFGS, StoppingCriteria(25, 1e-6))
    separate = [maximize_locally(transformed, start, StoppingCriteria(25, 1e-6)) for start in starts]
    assert [run.evaluations for run in batched] == [run.evaluations for run in separate]
    assert_allclose([run.point for run in batched], [run.point for run in separate], rtol=1e-9)


def test_a_search_far_below_the_best_is_pruned():
    transformed, start = build_objective(2, evaluate_rosenbrock), np.array([[-1.0, 1.0]])
    (pruned,) = maximize_from_points(
        transformed, start, TRUST_BFGS, STRICT_CRITERIA._replace(prune_margin=1.0), best=100.0
    )
    assert not pruned.finished
    assert pruned.evaluations < maximize_locally(transformed, start[0], STRICT_CRITERIA).evaluations / 2


def test_after_grace_seconds_only_the_best_search_converges_fully():
    transformed = build_objective(1, lambda x: (-(x[0] ** 8), -8 * x**7))
    transformed.objective.estimate_seconds, transformed.objective.array_size = lambda _: 1.0, 1
    starts = np.array([[0.6], [1.4]])
    unlimited = maximize_from_points(transformed, starts, TRUST_BFGS, STRICT_CRITERIA)
    best_run, other_run = maximize_from_points(
        transformed, starts, TRUST_BFGS, STRICT_CRITERIA._replace(grace_seconds=10.0)
    )
    assert best_run.value == unlimited[0].value
    assert other_run.finished
    assert other_run.value > best_run.value - 0.01
    assert other_run.evaluations < unlimited[1].evaluations / 2
