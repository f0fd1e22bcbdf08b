"""The internal state of a result: a problem at one set of values, with its study."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, QBDError
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd._utils.notes.artefacts import COARSE_GRID, DEPENDS_ON_BOUNDS
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.state import StateHolder, find_state
from dendropy_qbd._utils.workers import get_thread_count
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.data.study import Study
from dendropy_qbd.diagnostics.estimates import EstimateDiagnostics, can_root_leave_data, create_root_note
from dendropy_qbd.diagnostics.grid_effects import (
    LOG_LIKELIHOOD_THRESHOLD,
    create_driver_note,
    estimate_bounds_bias,
    estimate_driver_grid_bias,
    estimate_grid_bias,
)
from dendropy_qbd.diagnostics.influence import OutlierTip, create_outlier_notes, find_worst_outlier
from dendropy_qbd.diagnostics.scale import create_scale_note
from dendropy_qbd.likelihood.base.leave_one_out import LeaveOneOut, drop_values, get_measured_tip_mask
from dendropy_qbd.likelihood.base.marginals import Marginals
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.factory import create_problem, get_qbd_problem
from dendropy_qbd.likelihood.grid.problem import QBDProblem
from dendropy_qbd.likelihood.histories import PhaseChanges
from dendropy_qbd.likelihood.measured_clade import rescale_painting
from dendropy_qbd.models.diffusions import BoundedBM, BoundedOU
from dendropy_qbd.models.driven import CORRELATED, DrivenOptimum
from dendropy_qbd.models.hypotheses import (
    DIFFUSION,
    JUMPS,
    NOISY_DIFFUSION,
    OBSERVED_REGIMES,
    OUTLYING_DIFFUSION,
    SINGLE_OPTIMUM,
    TREND,
    Hypothesis,
)
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import GRID_MODELS
from dendropy_qbd.optimize.convergence import create_ties_note, estimate_tie_bias, is_unbounded
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Maximum, Optimum, Settings

from .ancestors import build_state_table

_MAX_OUTLIER_TIPS = 10
_MAX_RECOMPUTED_TIPS = 4  # Tips that get a separate pass in the search for one outlier.


def require_levels(study: Study, feature: str, alternative: str) -> None:
    """Raise `ModelError` if `study` has no grid, which `feature` needs."""
    if study.options.exact:
        raise ModelError(
            f"{feature} belongs to a grid, and this fit has none. "
            f"{alternative}, or give a number of levels, such as 101."
        )


@dataclass(frozen=True, eq=False)
class Fit:
    study: Study
    problem: Problem
    settings: Settings | None  # None if the user supplied the values.
    optimum: Optimum

    @property
    def values(self) -> Floats:
        return self.optimum.values

    @property
    def params(self) -> dict[str, float]:
        return self.problem.to_params(self.values)

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were not estimated."""
        if self.settings is not None:
            return self.settings.fixed
        pairs = zip(self.problem.parameters, self.values.tolist(), strict=True)
        return {parameter.name: value for parameter, value in pairs if parameter.held == value}

    @property
    def known_parameters(self) -> Collection[str]:
        """The parameters that add no error to the ancestors. An optimum that sets the root is an estimate of it."""
        if self.settings is None and self.problem.root.rule is not RootRule.OPTIMUM:
            return self.problem.names
        return self.fixed

    @property
    def k(self) -> int:
        return self.problem.count_estimated_parameters(self.fixed)

    @property
    def n(self) -> int:
        return len(self.study.records.values)

    @property
    def hypothesis(self) -> Hypothesis:
        """The hypothesis that the fit represents.

        Noise or outliers count as one only when added to diffusion; in other models they are nuisance terms.
        """
        problem = self.problem
        hypothesis = problem.description.hypothesis
        alpha_names = problem.select_names(problem.get_role_mask(Role.MEAN_REVERSION))
        if hypothesis == SINGLE_OPTIMUM and all(self.fixed.get(name) == 0 for name in alpha_names):
            hypothesis = DIFFUSION
        if hypothesis == DIFFUSION and problem.data.has_outliers:
            return OUTLYING_DIFFUSION
        if hypothesis == DIFFUSION:
            return NOISY_DIFFUSION if problem.data.estimates_error else DIFFUSION
        # These have one regime, independent of the character.
        if problem.observed_regimes and hypothesis not in (SINGLE_OPTIMUM, TREND, JUMPS):
            return OBSERVED_REGIMES
        return hypothesis

    @cached_property
    def _trait_component(self) -> tuple[Problem, Floats, float]:
        """The problem, the values and the log-likelihood, without a companion that has no effect on the trait."""
        problem, value = self.problem, self.optimum.log_likelihood
        companion_value = 0.0 if value == -math.inf else problem.compute_companion_log_likelihood(self.values)
        return problem.trait_problem, problem.get_trait_values(self.values), value - companion_value

    @cached_property
    def estimate_diagnostics(self) -> EstimateDiagnostics:
        return EstimateDiagnostics(self.problem, self.optimum, None if self.settings is None else self.settings.fixed)

    @cached_property
    def bounds_error(self) -> float:
        """The log-likelihood bias from the bounds, at these values."""
        return estimate_bounds_bias(*self._trait_component)

    @cached_property
    def driver_error(self) -> float:
        return estimate_driver_grid_bias(self.problem.data)

    @cached_property
    def driver_gain(self) -> float:
        """The log-likelihood gain over the best fit of the same built-in model with no effect of the driver."""
        model = self.problem.model_spec
        base_model = "BM" if model == CORRELATED else BoundedOU() if isinstance(model, DrivenOptimum) else BoundedBM()
        problem = create_problem(self.study, base_model)
        settings = Settings(fixed={name: value for name, value in self.fixed.items() if name in problem.names})
        return self.optimum.log_likelihood - Fitter().fit(problem, settings).log_likelihood

    @cached_property
    def grid_error(self) -> float:
        """The estimated log-likelihood bias from the trait's grid. 0 with no grid."""
        fixed = None if self.settings is None else self.settings.fixed
        return estimate_grid_bias(*self._trait_component, self.bounds_error, fixed)

    @cached_property
    def ties_error(self) -> float:
        """An upper bound on the log-likelihood bias from tied values."""
        return estimate_tie_bias(self.problem, self.values)

    @property
    def depends_on_ties(self) -> bool:
        return self.ties_error > LOG_LIKELIHOOD_THRESHOLD and not self.is_unbounded

    @property
    def artifact_bias(self) -> float:
        """The log-likelihood bias that the notes attribute to the grid, to ties, or to automatic bounds."""
        bounds_bias = 0.0 if isinstance(self.study.options.bounds, tuple) else self.bounds_error
        return sum(bias for bias in (self.grid_error, self.ties_error, bounds_bias) if bias > LOG_LIKELIHOOD_THRESHOLD)

    @cached_property
    def is_unbounded(self) -> bool:
        """Whether the likelihood has no maximum here, and so cannot be compared with others."""
        return is_unbounded(self.problem, self.values, self.optimum.at_limit)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        return *self.optimum.notes, *self.problem.diagnose(self.values), *self._diagnose_artifacts()

    @cached_property
    def scale_notes(self) -> tuple[Note, ...]:
        """Notes for the summary and the report. They concern the data and need extra fits, so `notes` omits them."""
        note = None if self.settings is None else create_scale_note(self.study)
        return (note,) if note else ()

    @property
    def all_notes(self) -> tuple[Note, ...]:
        """`notes` and the note on outlier tips, which only a reported fit needs."""
        return *self.notes, *create_outlier_notes(self.outlier_tips)

    def _compute_leave_one_out(self, problem: Problem, max_recomputed: int | None) -> LeaveOneOut:
        if not get_measured_tip_mask(problem.data).any():
            return LeaveOneOut.create_empty(len(problem.data.tree))
        if self.optimum.log_likelihood == -math.inf:
            raise ModelError("The data are impossible at these parameters, so no tip can be judged. Give others.")
        fixed = problem.names if self.settings is None else self.fixed
        return problem.compute_leave_one_out(self.values, fixed, max_recomputed)

    @cached_property
    def leave_one_out(self) -> LeaveOneOut:
        return self._compute_leave_one_out(self.problem, None)

    @cached_property
    def outlier_tips(self) -> list[OutlierTip]:
        """The outlier tips, worst first. Each is removed before the next search, as it biases its sister's residual."""
        outliers: list[OutlierTip] = []
        if self.settings is None or self.is_unbounded:  # The parameters are then suspect, rather than the tips.
            return outliers
        problem = self.problem
        with suppress(QBDError, FloatingPointError):  # `influence()` gives the cause.
            while len(outliers) < _MAX_OUTLIER_TIPS:
                leave_one_out = self._compute_leave_one_out(problem, _MAX_RECOMPUTED_TIPS)
                if not (outlier := find_worst_outlier(self.study, leave_one_out)):
                    break
                outliers.append(outlier)
                problem = problem.with_data(drop_values(problem.data, [outlier.node]))
        return outliers

    def _diagnose_artifacts(self) -> list[Note]:
        data = self.problem.data
        if not (data.measured | data.observation.ranged).any() or self.optimum.log_likelihood == -math.inf:
            return []
        notes: list[Note | None] = []
        if self.grid_error > LOG_LIKELIHOOD_THRESHOLD:
            notes.append(COARSE_GRID(error=self.grid_error, has_driver=self.study.driver is not None))
        notes.append(create_driver_note(self.driver_error))
        if self.depends_on_ties:
            notes.append(create_ties_note(self.problem, self.ties_error))
        if self.settings is not None:  # User-supplied values are not estimates, so cannot be artifacts.
            if abs(self.bounds_error) > LOG_LIKELIHOOD_THRESHOLD:
                notes.append(DEPENDS_ON_BOUNDS(error=abs(self.bounds_error)))
            notes += self.estimate_diagnostics.notes
            if can_root_leave_data(self.problem):
                notes.append(self._diagnose_root())
        return [note for note in notes if note]

    def _diagnose_root(self) -> Note | None:
        optimum = self.problem.estimate_root_optimum(self.values)
        if optimum is not None:
            return create_root_note(self.problem, None, optimum)
        median = self.transformed_states["median"].iloc[0]
        return create_root_note(self.problem, self.marginals.compute_node_probabilities(0).sum(axis=1), median)

    @property
    def is_frozen(self) -> bool:
        model = self.problem.model_spec
        return not isinstance(model, str) and model.is_frozen

    @property
    def maximum(self) -> Maximum:
        """The fit as a `Maximum`, for computations that evaluate the model at other values."""
        if self.settings is None:
            raise ModelError("This result was evaluated at given parameters, and this needs a maximum. Use fit().")
        if self.is_frozen:
            raise ModelError(
                f"{self.problem.name} was saved as its fitted blocks only. Use load_result(path, model=your_model)."
            )
        return Maximum(self.problem, self.settings, self.optimum)

    @property
    def qbd(self) -> QBDProblem:
        """The problem as a single QBD, for features that need levels."""
        if self.study.driver is not None:
            raise ModelError("This is for the chain of one trait. Fit the trait without driver= for it.")
        if self.problem.companion and self.problem.grid:
            raise ModelError(f"{self.problem.name} is two chains, not one. Fit the trait without phases= for this.")
        if (chain := get_qbd_problem(self.problem)) is None:
            require_levels(self.study, "This", "Use ancestral_states() or posterior()")
            grid_model = GRID_MODELS.get(self.problem.model_name, BoundedBM).name
            raise ModelError(
                f"Exact {self.problem.name} has no levels or regimes. Use {grid_model} on a grid for this."
            )
        return chain

    @cached_property
    def marginals(self) -> Marginals:
        return self.problem.compute_marginals(self.values, get_thread_count(), self.known_parameters)

    def draw_paintings(self, count: int, rng: np.random.Generator) -> list[Painting]:
        """Return `count` regime histories, with the branch lengths of the study's tree."""
        paintings = self.problem.draw_paintings(self.values, count, rng)
        if not isinstance(self.problem.data.tree, MeasuredTree):
            return paintings
        return [rescale_painting(painting, self.study.data.tree) for painting in paintings]

    @cached_property
    def changes(self) -> PhaseChanges:
        return self.problem.compute_phase_changes(self.values)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The ancestral states in the trait's original units. Copy the table before returning it to the user."""
        return build_state_table(self.study, self.problem, self.marginals, transformed=False)

    @cached_property
    def transformed_states(self) -> pd.DataFrame:
        return build_state_table(self.study, self.problem, self.marginals, transformed=True)


def get_fit(result: StateHolder[object]) -> Fit:
    """Return the internal `Fit` of a `FitResult`."""
    if not isinstance(fit := find_state(result), Fit):
        raise ModelError(
            f"This takes the result of one fit, not a {type(result).__name__}. Give what fit() returns, or from a "
            "comparison one of its models, or from a regression its residual_fit."
        )
    return fit
