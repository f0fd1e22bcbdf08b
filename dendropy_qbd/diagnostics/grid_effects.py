"""The log-likelihood bias from a fit's grid and from its bounds, each estimated by a few evaluations without them."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.notes.artefacts import COARSE_DRIVER
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.workers import get_thread_count, one_blas_thread
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.exact.problem import build_gridless_problem
from dendropy_qbd.likelihood.grid.problem import QBDProblem
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.diffusions import BoundedBM
from dendropy_qbd.optimize.search.local import maximize_locally
from dendropy_qbd.optimize.search.objective import StoppingCriteria
from dendropy_qbd.optimize.search.transformed_objective import Coordinates, TransformedObjective

LOG_LIKELIHOOD_THRESHOLD = 2.0
"""Log units; as much as two parameters cost in AIC."""

_WIDENING_FRACTION = 0.5  # Of the span, on each side.
_REFIT_CRITERIA = StoppingCriteria(evaluations=30, tolerance=0.05, seconds=0.5)
_BOUND_OFFSET = 1e-6  # Of a level, so that a bound belongs to the last level within it.
_EVALUATION_ERRORS = (ValueError, ArithmeticError, LookupError)


def _widen_grid(data: Data) -> Data:
    """Return `data` with the same levels and root, and more levels beyond each bound."""
    grid, root = data.grid, data.root
    extra_levels = math.ceil(_WIDENING_FRACTION * grid.levels)
    margin = extra_levels * grid.width
    wider = Grid(grid.lower - margin, grid.upper + margin, grid.levels + 2 * extra_levels)
    if isinstance(root, np.ndarray):
        root = np.pad(root.reshape(grid.levels, -1), ((extra_levels, extra_levels), (0, 0))).squeeze()
    elif root == "uniform":
        root = grid.lower + _BOUND_OFFSET * grid.width, grid.upper - _BOUND_OFFSET * grid.width
    return replace(data, grid=wider, root=root)


def _get_diffusion_model(problem: Problem) -> Model | None:
    """Return the model if it is defined without a grid, and otherwise None."""
    model = problem.model_spec
    if isinstance(model, Model) and model.build_process(np.ones(len(model.parameters))) is not None:
        return model
    return None


def _has_same_interior_rates(model: Model, narrow: Grid, wide: Grid, values: Floats) -> bool:
    """Return whether the original levels keep their rates. A user's model may number its levels from a bound."""
    extra_levels = (wide.levels - narrow.levels) // 2
    model_values = values[: len(model.parameters)]
    narrow_rates, wide_rates = (model.compute_jump_rates(model_values, grid) for grid in (narrow, wide))
    return np.allclose(narrow_rates[:, 1:-1], wide_rates[:, extra_levels + 1 : -extra_levels - 1], rtol=1e-6, atol=0.0)


def estimate_bounds_bias(problem: Problem, values: Floats, log_likelihood: float) -> float:
    """Estimate the log-likelihood lost at `values` if lineages may pass the bounds; 0 if that is undefined."""
    if problem.chain_model is None or log_likelihood == -math.inf:
        return 0.0
    with suppress(*_EVALUATION_ERRORS), np.errstate(all="ignore"):
        wide = problem.with_data(_widen_grid(problem.data))
        if _has_same_interior_rates(problem.chain_model, problem.data.grid, wide.data.grid, values):
            return log_likelihood - wide.to_coarse().compute_log_likelihood(values, get_thread_count())
    return 0.0


def _refit_locally(problem: Problem, values: Floats, fixed: dict[str, float]) -> float:
    """Return the log-likelihood after a short search from `values`, or from the typical values if they are better."""
    coordinates = Coordinates(problem, fixed, {})
    transformed = TransformedObjective(problem.to_coarse(), coordinates, None)
    with one_blas_thread:
        start = max(coordinates.to_point(values), coordinates.typical, key=transformed.compute_value)
        return maximize_locally(transformed, start, _REFIT_CRITERIA).value


def compute_brownian_grid_bias(data: Data, errors: Floats) -> float:
    """Compute the log-likelihood that the grid adds to Brownian motion, with `errors` at the tips."""
    data = replace(data.with_errors(errors), phases={}, root="uniform", predictors=None, driver=None)
    on_grid, exact = QBDProblem(BoundedBM(), _widen_grid(data)), build_gridless_problem(BoundedBM(), data)
    typical = np.array([on_grid.scales.sigma2])
    return _refit_locally(on_grid, typical, {}) - _refit_locally(exact, typical, {})


def _compute_model_grid_bias(
    problem: Problem, model: Model, values: Floats, value: float, fixed: dict[str, float] | None
) -> float:
    exact = build_gridless_problem(model, problem.data)
    if fixed is None:
        return value - exact.to_coarse().compute_log_likelihood(values, get_thread_count())
    return value - _refit_locally(exact, values, fixed)


def estimate_grid_bias(
    problem: Problem, values: Floats, log_likelihood: float, bounds_bias: float, fixed: dict[str, float] | None
) -> float:
    """Estimate the absolute change in the log-likelihood from removing the grid, or NaN on failure.

    Without the grid, all but the `fixed` parameters are refitted. `fixed=None` fixes them all.
    """
    if problem.grid is None:
        return 0.0
    if log_likelihood == -math.inf:
        return math.nan
    model = _get_diffusion_model(problem)
    if abs(bounds_bias) > LOG_LIKELIHOOD_THRESHOLD / 2:  # A refit would also compensate for the missing bounds.
        fixed = None
    bias = math.nan
    if model is not None:
        with suppress(*_EVALUATION_ERRORS):
            bias = _compute_model_grid_bias(problem, model, values, log_likelihood - bounds_bias, fixed)
    if not math.isfinite(bias):
        with suppress(*_EVALUATION_ERRORS):
            bias = compute_brownian_grid_bias(problem.data, problem.compute_errors(values))
    return abs(bias)


def estimate_driver_grid_bias(data: Data) -> float:
    """Estimate the log-likelihood bias from the driver's grid, which all trait models share, or NaN on failure."""
    if data.driver is None:
        return 0.0
    with suppress(*_EVALUATION_ERRORS):
        return abs(compute_brownian_grid_bias(data.driver.data, data.driver.data.known_errors))
    return math.nan


def create_driver_note(error: float) -> Note | None:
    return COARSE_DRIVER(error=error) if error > LOG_LIKELIHOOD_THRESHOLD else None
