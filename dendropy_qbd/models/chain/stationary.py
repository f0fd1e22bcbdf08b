"""The stationary distribution and the drift.

Levels are censored from the top down, a state at a time (Grassmann, Taksar and Heyman's elimination on
the band). Nothing is subtracted and the substitution runs on logarithms, so every entry is accurate,
however strong the drift.
"""

import math

import numpy as np
lazy from scipy.sparse import coo_array, csgraph

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.compilation import kernel
from dendropy_qbd._utils.errors import ModelError

from .generator import DOWN, UP, Generator, list_transitions

_MAX_EXPONENT = 600.0  # Safely below 709, where the exponential overflows.
_DRIFT_TOLERANCE = 1e-14
_SPEED_TOLERANCE = 1e-12


@kernel
def _eliminate_states(band: Floats, exit_rates: Floats, log_mass: Floats) -> None:
    """Run the GTH elimination in place. `band[i, bandwidth + j - i]` is the rate from i to j."""
    size, bandwidth = len(band), band.shape[1] // 2
    for k in range(size - 1, 0, -1):
        first = max(0, k - bandwidth)
        for j in range(first, k):
            exit_rates[k] += band[k, bandwidth + j - k]
        for i in range(first, k):
            for j in range(first, k):
                band[i, bandwidth + j - i] += band[i, bandwidth + k - i] * (band[k, bandwidth + j - k] / exit_rates[k])
    for k in range(1, size):
        max_term, total = -math.inf, 0.0
        for i in range(max(0, k - bandwidth), k):
            max_term = max(max_term, log_mass[i] + np.log(band[i, bandwidth + k - i]))
        for i in range(max(0, k - bandwidth), k):
            total += math.exp(log_mass[i] + np.log(band[i, bandwidth + k - i]) - max_term)
        log_mass[k] = max_term + np.log(total / exit_rates[k])


@kernel
def _backpropagate_elimination(
    band: Floats, exit_rates: Floats, log_mass: Floats, grad_log_mass: Floats, grad_band: Floats
) -> None:
    """Backpropagate through `_eliminate_states`, from `grad_log_mass` to the rates' gradient `grad_band`."""
    size, bandwidth = len(band), band.shape[1] // 2
    for k in range(size - 1, 0, -1):
        for i in range(max(0, k - bandwidth), k):
            weight = grad_log_mass[k] * math.exp(min(log_mass[i] - log_mass[k], _MAX_EXPONENT)) / exit_rates[k]
            grad_band[i, bandwidth + k - i] += weight
            grad_log_mass[i] += weight * band[i, bandwidth + k - i]
    for k in range(1, size):
        first = max(0, k - bandwidth)
        grad_exit_rate = -grad_log_mass[k] / exit_rates[k]
        for i in range(first, k):
            for j in range(first, k):
                weight = grad_band[i, bandwidth + j - i] / exit_rates[k]
                grad_band[i, bandwidth + k - i] += weight * band[k, bandwidth + j - k]
                grad_band[k, bandwidth + j - k] += weight * band[i, bandwidth + k - i]
                grad_exit_rate -= weight * band[i, bandwidth + k - i] * band[k, bandwidth + j - k] / exit_rates[k]
        for j in range(first, k):
            grad_band[k, bandwidth + j - k] += grad_exit_rate


def _find_closed_classes(source: Ints, target: Ints, size: int) -> list[Ints]:
    """Return the closed communicating classes."""
    graph = coo_array((np.ones(len(source)), (source, target)), shape=(size, size))
    count, component = csgraph.connected_components(graph, connection="strong")
    open_classes = component[source][component[source] != component[target]]
    return [np.flatnonzero(component == closed) for closed in np.setdiff1d(np.arange(count), open_classes)]


class Equilibrium:
    """The log stationary probability of each state, `(levels, phases)`, and its derivatives."""

    def __init__(self, generator: Generator) -> None:
        levels, phases = generator.levels, generator.phases
        source, target, rate = list_transitions(generator)
        closed = _find_closed_classes(source[rate > 0], target[rate > 0], levels * phases)
        self._states = closed[0]
        # A corner state that nothing enters, such as QBD4's rising phase at level 0, does no harm.
        is_spanning = len(set(self._states // phases)) == levels and len(set(self._states % phases)) == phases
        if len(closed) > 1 or not is_spanning:
            raise ModelError(
                "The chain is reducible: some levels or phases cannot be reached from others, so it has no "
                "stationary distribution over all of them. Make every connecting rate positive, or use "
                "another root than 'stationary'."
            )
        state_index = np.full(levels * phases, -1)
        state_index[self._states] = np.arange(len(self._states))
        source, target = state_index[source], state_index[target]
        bandwidth = 2 * phases - 1
        self._used = (source >= 0) & (target >= 0) & (source != target)
        self._cells = source[self._used], (bandwidth + target - source)[self._used]
        self._band = np.zeros((len(self._states), 2 * bandwidth + 1))
        np.add.at(self._band, self._cells, rate[self._used])
        self._exit_rates, self._log_mass = np.zeros((2, len(self._states)))
        _eliminate_states(self._band, self._exit_rates, self._log_mass)
        self._log_mass -= np.logaddexp.reduce(self._log_mass)
        self.log_probability = np.where(state_index >= 0, self._log_mass[state_index], -np.inf).reshape(levels, phases)
        self._level_dependent = generator.rates.shape[1] > 1

    def compute_rate_gradient(self, weights: Floats) -> Floats:
        """Return the gradient of `sum(weights * log_probability)` with respect to each entry of the blocks."""
        grad_log_mass = weights.ravel()[self._states] - weights.sum() * np.exp(self._log_mass)
        grad_band = np.zeros_like(self._band)
        _backpropagate_elimination(self._band, self._exit_rates, self._log_mass, grad_log_mass, grad_band)
        gradient = np.zeros(self._used.shape)
        gradient[self._used] = grad_band[self._cells]
        return gradient if self._level_dependent else gradient.sum(axis=1, keepdims=True)


def stationary_distribution(generator: Generator) -> Floats:
    """Compute the long-run probability of each state.

    Parameters
    ----------
    generator : Generator
        The chain.

    Returns
    -------
    numpy.ndarray
        `(levels, phases)`. Sum over axis 1 for the levels and over axis 0 for the phases.

    Examples
    --------
    >>> walk = Generator(up=[[2.0]], down=[[1.0]], within=[[0.0]], levels=3)
    >>> (7 * stationary_distribution(walk)).round(12).ravel().tolist()
    [1.0, 2.0, 4.0]
    """
    return np.exp(Equilibrium(generator).log_probability)


def drift(generator: Generator) -> float:
    """Compute the long-run speed γ away from the bounds.

    Parameters
    ----------
    generator : Generator
        The chain.

    Returns
    -------
    float
        In levels per unit time. NaN where the blocks depend on the level, or the speed on the phase at the start.

    Examples
    --------
    >>> drift(Generator(up=[[2.0]], down=[[0.5]], within=[[0.0]]))
    1.5
    """
    if generator.level_dependent:
        return math.nan
    rates = generator.rates[:, 0]
    switching = rates.sum(axis=0)
    speed = (rates[UP] - rates[DOWN]).sum(axis=1)
    speeds = []
    source, target = np.nonzero(switching)
    for phases in _find_closed_classes(source, target, generator.phases):
        size = len(phases)
        row, column = np.indices((size, size))
        band = np.zeros((size, 2 * size - 1))
        band[row, size - 1 + column - row] = switching[np.ix_(phases, phases)]
        exit_rates, log_mass = np.zeros((2, size))
        _eliminate_states(band, exit_rates, log_mass)
        flow = np.exp(log_mass - np.logaddexp.reduce(log_mass)) * speed[phases]
        # An exact balance leaves rounding error, which would print as a drift.
        net = float(flow.sum())
        speeds.append(net if abs(net) > _DRIFT_TOLERANCE * np.abs(flow).sum() else 0.0)
    return speeds[0] if np.allclose(speeds, speeds[0], rtol=_SPEED_TOLERANCE, atol=0) else math.nan
