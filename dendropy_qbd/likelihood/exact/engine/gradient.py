"""The chain rule from the entries of a transition table to the parameters of a process.

The reverse pass is exact. Only the table, which is small and smooth, is differenced, never the likelihood. Where a
symmetry of the model determines the table's change, it is not even rebuilt.
"""

import math
from collections.abc import Callable

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.models.process import SwitchingDiffusion

from .evaluation import Evaluation, RootTerm
from .transition_table import SHIFT, VARIANCE, compute_drive

_RANK_TOLERANCE = 1e-6  # A smaller relative component of a direction is rounding error.


class _LinearMap:
    """A linear function of a vector, which is measured only in directions that are new."""

    def __init__(self) -> None:
        self._known: list[tuple[Floats, float]] = []  # Orthonormal directions, and its values there.

    def evaluate_at(self, vector: Floats, measure: Callable[[], float]) -> float:
        residual, value = vector, 0.0
        for direction, derivative in self._known:
            coefficient = float(residual @ direction)
            residual, value = residual - coefficient * direction, value + coefficient * derivative
        length = math.hypot(*residual)
        if length <= _RANK_TOLERANCE * math.hypot(*vector):
            return value
        measured = measure()
        self._known.append((residual / length, (measured - value) / length))
        return measured


def _is_constant(values: Floats) -> bool:
    return bool(values.min() == values.max())


class Linearization:
    """The first-order change in the log-likelihood of an evaluation that has been run.

    `central` differences are more accurate, at twice the cost.
    """

    def __init__(self, evaluation: Evaluation, *, central: bool = False) -> None:
        self._evaluation, self._root_term, self._central = evaluation, evaluation.root_term, central
        self._grad = evaluation.compute_derivatives()
        self.grad_noise, self.grad_log_fraction = self._grad.noise, self._grad.log_fraction
        self._drive = compute_drive(evaluation.process, evaluation.skeleton.center)
        self._drive_map, self._log_rate_map = _LinearMap(), _LinearMap()
        self._apply_symmetries()

    @property
    def grad_value(self) -> Floats:
        """The derivative with respect to each skeleton node's value, where that is observed."""
        parent, (grad_parent, grad_child) = self._evaluation.skeleton.nodes.parent, self._grad.ends
        return grad_child + np.bincount(parent[1:], grad_parent[1:], minlength=len(parent))

    def _apply_symmetries(self) -> None:
        """Record known derivatives: with one alpha, variances are linear in the rates, and shifts in the drives."""
        process, transitions, drive = self._evaluation.process, self._evaluation.transitions, self._drive
        if process.jump_sd:
            return
        if not (_is_constant(process.alpha) and (_is_constant(process.sigma2) or _is_constant(drive))):
            return  # A rule then moves part of the shifts into the variances.
        lengths = 2.0 ** ((transitions.first + np.arange(len(transitions.table))) / transitions.per_octave)
        alpha = process.alpha[0]
        spans, grad_shift = -np.expm1(-alpha * lengths) / alpha if alpha else lengths, self._grad.table[:, SHIFT]
        self._log_rate_map.evaluate_at(np.ones(len(drive)), lambda: float(self._grad.table[:, VARIANCE].sum()))
        self._drive_map.evaluate_at(np.ones(len(drive)), lambda: float(spans @ grad_shift.sum(axis=1)))
        self._drive_map.evaluate_at(drive, lambda: float((grad_shift * transitions.table[:, SHIFT]).sum()))

    def _compute_by_rebuilding(self, process: SwitchingDiffusion) -> float:
        evaluation = self._evaluation
        table, base = evaluation.table_builder.build_table(process).table, evaluation.process
        if not self._central:
            return float((self._grad.table * (table - evaluation.transitions.table)).sum())
        opposite = base._replace(
            sigma2=2 * base.sigma2 - process.sigma2,
            trend=2 * base.trend - process.trend,
            alpha=2 * base.alpha - process.alpha,
            theta=2 * base.theta - process.theta,
            switching=2 * base.switching - process.switching,
            jump_sd=2 * base.jump_sd - process.jump_sd,
        )
        return float((self._grad.table * (table - evaluation.table_builder.build_table(opposite).table)).sum()) / 2

    def _compute_table_change(self, process: SwitchingDiffusion) -> float:
        base = self._evaluation.process
        has_same_timing = (process.alpha == base.alpha).all() and (process.switching == base.switching).all()
        if has_same_timing and process.jump_sd == base.jump_sd:
            drives = compute_drive(process, self._evaluation.skeleton.center) - self._drive
            log_rates = (process.sigma2 - base.sigma2) / base.sigma2
            if not log_rates.any():
                return self._drive_map.evaluate_at(drives, lambda: self._compute_by_rebuilding(process))
            if not drives.any():
                return self._log_rate_map.evaluate_at(log_rates, lambda: self._compute_by_rebuilding(process))
        return self._compute_by_rebuilding(process)

    def compute_change(self, process: SwitchingDiffusion, root_term: RootTerm) -> float:
        """Return the log-likelihood change for a `process` and `root_term` close to those evaluated."""
        change = self._compute_table_change(process)
        if root_term.values is not None and self._root_term.values is not None:
            change += float(self._grad.root_value @ (root_term.values - self._root_term.values))
        possible = np.isfinite(self._root_term.log_phases) & np.isfinite(root_term.log_phases)
        root_phases = self._evaluation.root_posterior.sum(axis=1)[possible]
        return change + float(root_phases @ (root_term.log_phases[possible] - self._root_term.log_phases[possible]))
