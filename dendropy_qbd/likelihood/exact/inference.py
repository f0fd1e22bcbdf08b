"""Ancestral states, joint draws, shifts and leave-one-out predictions under a switching diffusion.

A tip's prediction is its parent's posterior divided by the tip's message, propagated through the branch's mixture. The
parent's lattice follows the posterior with the tip, so if it omits values that matter without the tip, that tip gets a
separate pass.
"""

import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.options import RootOption
from dendropy_qbd.data.root import RootRule
from dendropy_qbd.models.gaussian_branches import Branches
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.process import SwitchingDiffusion

from ..base.leave_one_out import LeaveOneOut, drop_values, get_measured_tip_mask, with_uninformative_error
from ..base.phases import build_painting
from ..base.problem import Inference
from ..gaussian.engine.pruning import GaussianPruning
from ..histories import PhaseChanges, PhaseHistory
from .engine.evaluation import Evaluation, RootTerm, RootTermKind
from .engine.inference.draws import SampledSteps, draw_root_state, draw_steps, simulate_process
from .engine.inference.posteriors import compute_posteriors
from .engine.inference.predictions import compute_tip_log_densities, predict_node
from .engine.inference.switches import SwitchTimeSampler, compute_branch_changes
from .engine.pruning.branch import OUTLIER
from .engine.resolution import COARSE, STANDARD, Resolution
from .engine.skeleton import Skeleton
from .engine.transition_table import compute_drive
from .likelihood import ExactLikelihood
from .marginals import (
    LatticeMarginals,
    append_widened_roots,
    compute_path_sds,
    find_nodes_above_root,
    get_node_limits,
    widen_draws,
    widen_posteriors,
)
from .optimum_error import compute_optimum_loadings
from .solver import TipErrors


def _iter_draws(evaluation: Evaluation, count: int, rng: np.random.Generator) -> Iterator[tuple[SampledSteps, Floats]]:
    """Yield each branch's normal, chosen on the lattices, and node values redrawn so that none lies on a lattice."""
    nodes = evaluation.skeleton.nodes
    tree, observed = FlatTree(nodes.parent, nodes.length), ~np.isnan(nodes.low)
    observed[0] = False
    for _ in range(count):
        steps = draw_steps(evaluation, rng)
        branches = Branches(steps.decay, steps.shift, steps.variance)
        pruning = GaussianPruning(tree, np.where(observed, steps.value, np.nan), np.zeros(len(tree)), branches)
        yield steps, pruning.draw_values(steps.value[:1], rng)[0]


def draw_from_posterior(evaluation: Evaluation, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
    node_index = evaluation.skeleton.outline.node_index
    values, phases = np.empty((count, len(node_index))), np.empty((count, len(node_index)), dtype=np.int64)
    for draw, (steps, drawn) in enumerate(_iter_draws(evaluation, count, rng)):
        values[draw], phases[draw] = drawn[node_index], steps.phase[node_index]
    return values + evaluation.skeleton.center, phases


def draw_histories(
    tree: FlatTree, evaluation: Evaluation, count: int, rng: np.random.Generator
) -> Iterator[PhaseHistory]:
    times, node_index = SwitchTimeSampler(tree, evaluation), evaluation.skeleton.outline.node_index
    for steps, values in _iter_draws(evaluation, count, rng):
        yield PhaseHistory(steps.phase[node_index], *times.draw_switches(steps, values, rng))


def draw_from_prior(
    skeleton: Skeleton, process: SwitchingDiffusion, root_term: RootTerm, count: int, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Draw values and phases without data, by simulating the process."""
    nodes, drive = skeleton.nodes, compute_drive(process, 0.0)
    values, phases = np.empty((count, len(skeleton))), np.empty((count, len(skeleton)), dtype=np.int64)
    probabilities = np.exp(root_term.log_phases)
    phases[:, 0] = rng.choice(len(probabilities), size=count, p=probabilities / probabilities.sum())
    if root_term.values is None:
        assert root_term.rule is RootTermKind.UNIFORM, "with no data, every other rule has starts"
        values[:, 0] = rng.uniform(root_term.low, root_term.high, size=count)
    else:
        values[:, 0] = root_term.values[phases[:, 0]]
    for draw_phases, draw_values in zip(phases, values, strict=True):
        dynamics = process.sigma2, drive, process.alpha, process.switching, process.jump_sd
        simulate_process(nodes.parent, nodes.length, *dynamics, rng, draw_phases, draw_values)
    return values[:, skeleton.outline.node_index], phases[:, skeleton.outline.node_index]


def compute_exact_leave_one_out(
    data: Data,
    measurements: Floats,
    errors: Floats,
    evaluate_data: Callable[[Data], Evaluation],
    max_passes: int | None,
) -> LeaveOneOut:
    """Predict each tip from the others. `evaluate_data` returns a completed evaluation; `errors` exclude outliers."""
    result, needs_pass = LeaveOneOut.create_empty(len(data.tree)), get_measured_tip_mask(data).copy()
    exact = data.measured & (errors == 0) & (not data.has_outliers)
    anchor = data.tree.anchor
    is_repeated = needs_pass & exact & (np.bincount(anchor[exact], minlength=len(anchor))[anchor] > 1)
    result.difference[is_repeated], result.residual[is_repeated], result.p_value[is_repeated] = 0.0, 0.0, 1.0
    needs_pass &= ~is_repeated

    def predict_tip(evaluation: Evaluation, tip: int, node: int, *, refine: bool) -> None:
        prediction = predict_node(evaluation, node, refine=refine)
        variances = prediction.variances + errors[tip] ** 2
        needs_pass[tip] = not prediction.is_covered
        if variances.min() > 0:  # Otherwise the root prior fixes the tip's value.
            result.set_from_mixture(tip, measurements[tip], prediction.weights, prediction.means, variances)

    def predict_directly(tip: int) -> None:
        other = evaluate_data(with_uninformative_error(data, tip))
        predict_tip(other, tip, int(np.argmax(other.skeleton.outline.measured_node == tip)), refine=True)

    evaluation = evaluate_data(data)
    data_node = evaluation.skeleton.outline.data_node
    for tip in np.flatnonzero(needs_pass & (data.tree.length > 0)).tolist():
        predict_tip(evaluation, tip, int(data_node[tip]), refine=False)
    result.recompute_unreliable(needs_pass, max_passes, predict_directly)
    return result


def compute_exact_log_densities(
    data: Data, evaluation: Evaluation, compute_log_density: Callable[[int], float], max_passes: int | None
) -> Floats:
    """Return each tip's log density given the other tips.

    `compute_log_density` runs a pass without one tip. At most `max_passes` tips get one, the least likely first.
    """
    log_densities, needs_pass = np.full(len(data.tree), np.nan), get_measured_tip_mask(data).copy()
    tips = np.flatnonzero(needs_pass & (data.tree.length > 0))
    log_densities[tips], is_covered = compute_tip_log_densities(evaluation, evaluation.skeleton.outline.data_node[tips])
    needs_pass[tips[is_covered]] = False
    nodes = np.flatnonzero(needs_pass)
    for node in nodes[np.argsort(log_densities[nodes])][:max_passes].tolist():
        log_densities[node] = compute_log_density(node)
    return log_densities


_MIN_ERROR_PER_BRANCH_SD, _MIN_ERROR_PER_OUTLIER_SD = 0.03, 1e-3  # Fractions of those standard deviations.


class ExactInference(ExactLikelihood, Inference):
    def _compute_floored_errors(self, values: Floats) -> TipErrors:
        """Return tip errors with a floor, as a tip's lattice must span the outlier error and resolve the inlier one."""
        errors = self._compute_tip_errors(values)
        if not self.data.has_outliers:
            return errors
        on_branch = np.sqrt(self.build_process(values).sigma2.min() * self.data.tree.length)
        outlier_sd = math.sqrt(errors.outlier_variance)
        floor = np.maximum(_MIN_ERROR_PER_BRANCH_SD * on_branch, _MIN_ERROR_PER_OUTLIER_SD * outlier_sd)
        return errors._replace(inlier_sd=np.maximum(errors.inlier_sd, floor))

    def _run_evaluation(
        self,
        values: Floats,
        threads: int = 1,
        *,
        every_node: bool = True,
        integrate_root: bool = True,
        resolution: Resolution | None = None,
    ) -> Evaluation:
        """Run an evaluation, by default at the cheapest resolution that the check found sufficient."""
        process = self.build_process(values)
        solver = self._get_solver(values)
        root_term = solver.root.build_root_term(process)
        # The likelihood itself gives the error of the estimate.
        if integrate_root and root_term.rule is RootTermKind.MAXIMIZED:
            root_term = root_term._replace(rule=RootTermKind.UNIFORM)
        resolution = resolution or (self._check_convergence(values).sufficient if self.data.known.any() else STANDARD)
        slopes = values[self.slope_slice]
        errors = self._compute_floored_errors(values) if every_node else self._compute_tip_errors(values)
        evaluation = solver.plan_evaluation(
            process, slopes, errors, resolution, threads, every_node=every_node, root_term=root_term
        )
        if evaluation.run() == -math.inf:
            raise ModelError("The data are impossible at these parameters. Make the rates that they need positive.")
        return evaluation

    def _compute_loadings(
        self, values: Floats, fixed: Collection[str], smooth: Evaluation, threads: int = 1
    ) -> Floats | None:
        """Return the loadings of the nodes on the error of the estimated optima, or None if there is no such error."""
        estimated = self.get_role_mask(Role.OPTIMUM) & [name not in fixed for name in self.names]
        if not estimated.any() or not self.data.known.any():
            return None
        shifted_values = values + self.scales.sd * np.eye(len(values))[estimated]
        shifts = np.array([self.build_process(point).theta for point in shifted_values]) - smooth.process.theta
        solver, errors = self._get_solver(values), self._compute_floored_errors(values)
        return compute_optimum_loadings(solver, smooth, errors, shifts, threads, phases_are_hidden=not self.data.phases)

    def compute_marginals(self, values: Floats, threads: int = 1, fixed: Collection[str] = ()) -> LatticeMarginals:
        evaluation = self._run_evaluation(values, threads)
        posteriors = compute_posteriors(evaluation)
        loadings = self._compute_loadings(values, fixed, evaluation, threads)
        if loadings is not None:
            posteriors = widen_posteriors(posteriors, np.linalg.norm(loadings, axis=0), get_node_limits(evaluation))
        node_index = evaluation.skeleton.outline.node_index.copy()
        if len(ancestors := find_nodes_above_root(self.data.tree)):
            root_index, entry_count = int(node_index[0]), len(posteriors.windows)
            path_sds = compute_path_sds(self, values, self._solver.center)
            posteriors = append_widened_roots(posteriors, root_index, path_sds)
            node_index[ancestors] = entry_count + np.arange(len(ancestors))
        return LatticeMarginals(self.data.grid, posteriors, node_index)

    def draw_states(
        self, values: Floats, count: int, rng: np.random.Generator, fixed: Collection[str] = ()
    ) -> tuple[Floats, Ints]:
        if self.data.known.any() or self.data.phases:
            evaluation = self._run_evaluation(values)
            traits, phases = draw_from_posterior(evaluation, count, rng)
            if (loadings := self._compute_loadings(values, fixed, evaluation)) is not None:
                nodes = evaluation.skeleton.outline.node_index
                traits = widen_draws(traits, phases, loadings[:, nodes], get_node_limits(evaluation)[:, nodes], rng)
            if len(ancestors := find_nodes_above_root(self.data.tree)):
                path_sds = compute_path_sds(self, values, self._solver.center)
                traits[:, ancestors] += rng.normal(size=(count, 1)) * path_sds[:, phases[:, 0]].T
            return traits, phases
        process = self.build_process(values)
        skeleton = self._solver.get_skeleton(process, COARSE, every_node=True)
        return draw_from_prior(skeleton, process, self._solver.root.build_root_term(process), count, rng)

    def compute_outlier_probabilities(self, values: Floats) -> Floats:
        evaluation, probabilities = self._run_evaluation(values, every_node=False), np.zeros(len(self.data.tree))
        nodes = evaluation.skeleton.outline.measured_node
        probabilities[nodes[nodes >= 0]] = evaluation.backward_result.grad.log_fraction[OUTLIER, nodes >= 0]
        return probabilities.clip(0.0, 1.0)

    def compute_leave_one_out(
        self, values: Floats, fixed: Collection[str] = (), max_recomputed: int | None = None
    ) -> LeaveOneOut:
        resolution = self._check_convergence(values).sufficient

        def evaluate_data(data: Data) -> Evaluation:
            problem = self if data is self.data else self.with_data(data)
            return problem._run_evaluation(values, every_node=False, resolution=resolution)  # noqa: SLF001  On other data.

        residuals, errors = self.compute_residuals(values), self.compute_errors(values)
        return compute_exact_leave_one_out(self.data, residuals, errors, evaluate_data, max_recomputed)

    def compute_predictive_log_densities(self, values: Floats, max_recomputed: int | None = None) -> Floats:
        evaluation = self._plan_evaluation(values, STANDARD, 1)
        full_log_likelihood = evaluation.run()

        def compute_log_density(tip: int) -> float:
            reduced_problem = self.with_data(drop_values(self.data, [tip]))
            return full_log_likelihood - reduced_problem._plan_evaluation(values, STANDARD, 1).run()  # noqa: SLF001  This, on other data.

        return compute_exact_log_densities(self.data, evaluation, compute_log_density, max_recomputed)

    def _require_phases(self) -> None:
        if len(self.phase_labels) == 1:
            raise self._build_single_regime_error()

    def compute_phase_changes(self, values: Floats) -> PhaseChanges:
        if not self.has_jumps:
            self._require_phases()
        return compute_branch_changes(self.data.tree, self._run_evaluation(values, every_node=False))

    def draw_paintings(self, values: Floats, count: int, rng: np.random.Generator) -> list[Painting]:
        if self.has_jumps:
            raise ModelError(
                f"{self.name} has jumps but no regimes, so there is no history of regimes to draw. Use shifts() for "
                "where the trait jumped, or draw_states() for whole histories of the trait."
            )
        self._require_phases()
        histories = draw_histories(self.data.tree, self._run_evaluation(values), count, rng)
        return [build_painting(history, self.data.tree, self.phase_labels) for history in histories]

    def draw_fitted_root(self, values: Floats, rng: np.random.Generator) -> RootOption:
        if self.root.rule in (RootRule.OPTIMUM, RootRule.STATIONARY):
            return self.data.root
        value = self._solver.center + draw_root_state(self._run_evaluation(values, integrate_root=False), rng)[1]
        return value, value

    def estimate_root_optimum(self, values: Floats) -> float | None:
        if self._get_root(values).rule is not RootRule.OPTIMUM:
            return None
        evaluation = self._plan_evaluation(values, STANDARD, 1)
        if evaluation.run() == -math.inf:
            return None
        return float(evaluation.process.theta[evaluation.root_posterior.sum(axis=1).argmax()])

    def describe_details(self, values: Floats, trait: str) -> dict[str, str]:
        return {"Model": self.model.remark} if self.model.remark else {}

    def diagnose(self, values: Floats) -> list[Note]:
        shortfall = self._check_convergence(values).shortfall
        return [shortfall] if shortfall else []
