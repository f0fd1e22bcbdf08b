"""Values with no phylogenetic signal: Brownian motion on a star tree, whose center is their mean."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.notes.estimates import WHITE_WITH_NOISE
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.data.root import RootRule, resolve_root
from dendropy_qbd.models.gaussian import BM
from dendropy_qbd.models.hypotheses import NO_SIGNAL, Description
from dendropy_qbd.models.parameter import SIGMA2, Role
from dendropy_qbd.models.registry import WHITE

from ..base.leave_one_out import LeaveOneOut
from ..base.marginals import Marginals, Transform
from ..base.problem import ClosedForm, Problem
from .problem import GaussianProblem


def _build_star_data(data: Data) -> Data:
    """Return `data` on a star tree, in which node 0 is the center and node i + 1 is the tree's node i.

    As in every model, an exact value repeated at one point of the tree counts once, and the rules with a free root
    condition on an exactly observed root.
    """
    anchor = data.tree.anchor
    has_branch = (anchor == np.arange(len(anchor))) | (data.measured & ~data.exact)
    star = FlatTree(np.append(-1, np.where(has_branch, 0, anchor + 1)), np.append(0.0, has_branch))
    values = data.low
    if resolve_root(data, has_optima=False).rule is RootRule.OBSERVED:
        values = np.where(data.exact & (anchor == 0), np.nan, values)
    values, errors = np.append(np.nan, values), np.append(0.0, data.known_errors)
    predictors = data.predictors
    if predictors is not None:
        columns = np.insert(predictors.columns, 0, np.nan, axis=1)
        predictors = predictors._replace(columns=columns, response=np.append(np.nan, predictors.response))
    observation = replace(data.observation, low=values, high=values, known_errors=errors)
    root = "ml" if data.root == "stationary" else data.root
    return replace(data, predictors=predictors, tree=star, observation=observation, root=root)


class _StarMarginals(Marginals):
    """Marginals on the star tree, without its center node."""

    def __init__(self, star_marginals: Marginals) -> None:
        self._star_marginals = star_marginals

    def compute_statistics(self, transform: Transform) -> Floats:
        return self._star_marginals.compute_statistics(transform)[1:]

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        return self._star_marginals.compute_quantiles(probabilities)[1:]

    def compute_phase_probabilities(self) -> Floats:
        return self._star_marginals.compute_phase_probabilities()[1:]

    def compute_node_probabilities(self, node: int) -> Floats:
        return self._star_marginals.compute_node_probabilities(node + 1)


class WhiteProblem(Problem):
    """Independent normal values. The root rule applies to their mean."""

    model_name = WHITE
    supports_scan = True
    description = Description(
        NO_SIGNAL, "is drawn for each tip from one normal distribution, whatever the phylogeny", "Pennell et al. 2014"
    )

    def __init__(self, data: Data) -> None:
        super().__init__(data, (replace(SIGMA2, role=Role.SCATTER),), {})
        if isinstance(data.root, np.ndarray):
            raise ModelError("White has no states, so root cannot be an array. Give a rule, a value or a range.")
        self.identity = self.model_spec = WHITE
        self._star_problem = GaussianProblem(BM(), _build_star_data(data))
        self.scales, self.root = self._star_problem.scales, replace(self._star_problem.root, is_mean=True)

    def with_data(self, data: Data) -> WhiteProblem:
        return WhiteProblem(data)

    def compute_log_likelihood(
        self, values: Floats, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> float:
        return self._star_problem.compute_log_likelihood(values)

    def compute_value_and_gradient(
        self, values: Floats, gradient_mask: Flags, threads: int = 1, early_exit_threshold: float = -math.inf
    ) -> tuple[float, Floats | None]:
        return self._star_problem.compute_value_and_gradient(values, gradient_mask)

    def build_closed_form(self, free: Flags) -> ClosedForm | None:
        return self._star_problem.build_closed_form(free)

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> Marginals:
        return _StarMarginals(self._star_problem.compute_marginals(values))

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        traits, phases = self._star_problem.draw_states(values, count, rng)
        return traits[:, 1:], phases[:, 1:]

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        star_result = self._star_problem.compute_leave_one_out(values, fixed)
        return LeaveOneOut(*(np.where(self.data.tree.is_tip, column[1:], np.nan) for column in star_result))

    def compute_sequential_residuals(self, values: Floats, is_last: Flags) -> Floats:
        return self._star_problem.compute_sequential_residuals(values, np.append(False, is_last))[1:]

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        return self._star_problem.draw_fitted_root(values, rng)

    def diagnose(self, values: Floats) -> list[Note]:
        return [WHITE_WITH_NOISE()] if self.data.estimates_error else []

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        return {"Model": "The values are independent, and sigma2 is their variance, whatever the time."}
