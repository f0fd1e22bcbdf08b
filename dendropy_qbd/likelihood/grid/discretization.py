"""Observation weights with estimated noise, grid coarsening for the search, and detection of crowded levels."""

import math
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.notes.artefacts import CROWDED_LEVELS
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.phased import Phased

from .engine.schedule import Observations, Weights, compute_log_normal_mass

_RELATIVE_STEP = 1e-5  # Relative to the estimated error.
_MIN_ERROR = 1e-100  # In level widths. It keeps exact values among those that receive the estimated noise.


class ObservationsWithNoise(Observations):
    """Observations with both a given and an estimated error, which add in variance."""

    def __init__(self, data: Data, allowed: Flags | Floats) -> None:
        errors = np.maximum(data.known_errors, _MIN_ERROR * data.grid.width)
        super().__init__(data.grid, data.low, data.high, errors, allowed)

    def _compute_log_masses(self, se: float) -> Floats:
        z = (self._grid.edges - self._value) / np.hypot(self._se, se)
        return compute_log_normal_mass(z[:, :-1], z[:, 1:])

    def get_weights(self, se: float) -> Weights:
        return self._build_weights(np.hypot(self._se, se))

    def _differentiate_log_masses(self, se: float, weights: Weights) -> Floats:
        above, below = (self._compute_log_masses(se * (1 + step)) for step in (_RELATIVE_STEP, -_RELATIVE_STEP))
        return (above - below) / (2 * _RELATIVE_STEP * se)


def build_observations(data: Data, allowed: Flags | Floats) -> Observations:
    if data.estimates_error and data.known_errors.any():
        return ObservationsWithNoise(data, allowed)
    return Observations(data.grid, data.low, data.high, None if data.estimates_error else data.known_errors, allowed)


_COARSE_LEVELS = 50  # The maximum that fits in one SIMD register block.
_MIN_COARSENING_FACTOR = 1.5  # A smaller saving does not justify a second optimization.
_SHORT_BRANCH_FRACTION = 0.25  # The fraction of branches that may be too short for the coarse levels to resolve.


def _can_coarsen(model: Model) -> bool:
    """Return whether `model` keeps its local optima on fewer levels.

    Those of the paper's models depend on changes within one or two levels, and a slow phase may need every level.
    """
    if not isinstance(model, Phased):
        return False
    varying = model.unpack(np.ones(len(model.parameters))).per_phase
    return bool(varying) and "sigma2" not in varying


def build_coarse_data(model: Model, data: Data, sigma2: float) -> Data:
    """Return `data` on fewer levels if those resolve the change along most branches, or else unchanged."""
    if data.grid.levels < _MIN_COARSENING_FACTOR * _COARSE_LEVELS or isinstance(data.root, np.ndarray):
        return data
    grid = Grid(data.grid.lower, data.grid.upper, _COARSE_LEVELS)
    lengths = data.tree.length[data.tree.length > 0]
    is_resolved = len(lengths) and sigma2 * np.quantile(lengths, _SHORT_BRANCH_FRACTION) >= grid.width**2
    return replace(data, grid=grid) if is_resolved and _can_coarsen(model) else data


# Crowding is measured in this fraction of the levels, up to this count.
_CROWDED_FRACTION, _MAX_CROWDED_LEVELS = 0.03, 4
# With fewer values or levels, half the values fall in a few levels by chance.
_MIN_VALUES, _MIN_LEVELS = 12, 20


def diagnose_crowding(data: Data) -> Note | None:
    """Return a note if over half of the measurements fall in a few levels."""
    grid, values = data.grid, data.low[data.measured]
    if len(values) < _MIN_VALUES or grid.levels < _MIN_LEVELS:
        return None
    level_count = min(_MAX_CROWDED_LEVELS, math.ceil(_CROWDED_FRACTION * grid.levels))
    counts = np.bincount(grid.level_of(values.clip(grid.lower, grid.upper)))
    value_count = np.sort(counts)[-level_count:].sum()
    if value_count <= len(values) / 2:
        return None
    return CROWDED_LEVELS(held=int(value_count), total=len(values), few=level_count, levels=grid.levels)
