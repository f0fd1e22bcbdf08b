"""Selection of the likelihood engine for a model and a study."""

from dendropy_qbd._utils.errors import ModelError, TraitError
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.data.study import Study
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.diffusions import BoundedBM, BoundedOU, Jumps
from dendropy_qbd.models.driven import CORRELATED
from dendropy_qbd.models.hidden import CharacterIndependentRegimes
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.models.registry import GAUSSIAN_MODELS, GRID_MODELS, ONE_PHASE_MODELS, OUTLIERS, PAINTED, WHITE

from .base.problem import Problem
from .driven.correlated import build_correlated_problem
from .driven.problem import DrivenProblem
from .exact.problem import build_gridless_problem
from .gaussian.painted import PaintedProblem, Segments
from .gaussian.problem import GaussianProblem
from .gaussian.white import WhiteProblem
from .grid.problem import QBDProblem
from .joint import JointProblem
from .latent import LatentProblem
from .measured_clade import restrict_to_measured


def _build_painted_problem(study: Study, name: str, data: Data) -> Problem:
    if study.painting is None:
        raise ModelError(
            f"{name} needs regimes painted on the tree. Give regimes=, from Regimes.from_tree, from_clades or "
            "from_ages; or use HiddenRates or HiddenOptima to find regimes that you do not know."
        )
    return PaintedProblem(name, Segments(study.painting), data)


def _build_gaussian_problem(study: Study, name: str, data: Data) -> Problem:
    range_nodes = [node for node, (low, high) in study.records.values.items() if low < high]
    if range_nodes:
        grid_model = GRID_MODELS.get(name)
        alternative = f", or use QBDTraitModel with no levels or bounds, or {grid_model.name}" if grid_model else ""
        raise TraitError(
            f"{study.source.describe_node(range_nodes[0])} has a range, which exact {name} cannot take. "
            f"Give its midpoint with an se{alternative}."
        )
    if name in PAINTED:
        return _build_painted_problem(study, name, data)
    return WhiteProblem(data) if name == WHITE else GaussianProblem(GAUSSIAN_MODELS[name], data)


def _require_gridless(model: Model) -> None:
    if not model.requires_grid:
        return
    if isinstance(model, BoundedBM | BoundedOU):
        remedy = f"use {model.name_without_grid}, which has no bounds"
    else:
        remedy = "choose BM, OU, Trend, HiddenRates, HiddenOptima, HiddenTrends or HiddenRegimes"
    raise ModelError(
        f"{model.name} requires a grid, so it cannot take levels='exact'. Give a number of levels, or {remedy}."
    )


def _build_qbd_problem(study: Study, model: Model, data: Data) -> Problem:
    if not study.options.exact:
        return QBDProblem(model, data)
    _require_gridless(model)
    return build_gridless_problem(model, data)


def _build_driven_problem(study: Study, model: Model | str) -> Problem:
    if study.driver is None:
        name = model if isinstance(model, str) else model.name
        raise ModelError(f"{name} needs a second trait. Give it as driver= (--driver).")
    return DrivenProblem(model, study.data) if isinstance(model, Model) else build_correlated_problem(study)


def _require_outlier_support(study: Study, model: Model | str) -> None:
    """Raise `ModelError` unless `model` uses the exact engine, the only one that sums a mixture of errors."""
    if model in ONE_PHASE_MODELS if isinstance(model, str) else study.options.exact:
        return
    raise ModelError(
        f"{model if isinstance(model, str) else model.name} cannot take {OUTLIERS!r} here. Use '+noise'; or BM, OU, "
        "Trend, Jumps or a hidden model, with no levels or bounds."
    )


def _build_trait_problem(study: Study, model: Model | str, data: Data) -> Problem:
    if isinstance(model, Model):
        return _build_qbd_problem(study, model, data)
    if model == Jumps.name or data.has_outliers:
        return build_gridless_problem(ONE_PHASE_MODELS[model](), data)
    return _build_gaussian_problem(study, model, data)


def get_qbd_problem(problem: Problem) -> QBDProblem | None:
    """Return `problem` if it is a single chain on a grid, which the paper's quantities require, or else None."""
    return problem if isinstance(problem, QBDProblem) else None


def rebuild_painted_problem(problem: Problem, painting: Painting, data: Data) -> Problem:
    """Rebuild a painted problem on another tree."""
    return PaintedProblem(problem.model_name, Segments(painting), data)


def create_problem(study: Study, model: Model | str) -> Problem:
    """Return the model's problem. With no grid, its likelihood is that of the tree pruned to the measured nodes."""
    problem = build_full_tree_problem(study, model)
    # A Gaussian model with a uniform root is compared with models on a grid, which use the full tree.
    is_gridless = study.options.exact or (problem.grid is None and not problem.root.is_uniform)
    if not is_gridless or study.driver is not None:
        return problem
    # In a regression with no intercept, root=0 is the intercept and not a state that the user gave.
    has_user_root = problem.root.is_user_specified and study.predictors is None
    # Only the Gaussian engine can extrapolate a trend backwards from the root of the measured clade.
    needs_root = problem.get_role_mask(Role.TREND).any() and not isinstance(problem.trait_problem, GaussianProblem)
    return restrict_to_measured(problem, keep_root=has_user_root or bool(needs_root))


def build_full_tree_problem(study: Study, model: Model | str) -> Problem:
    """Build the problem of a model or a Gaussian model's name. It always includes observed phases and a driver."""
    data = study.data
    if study.records.family:
        return LatentProblem(data)
    if data.has_outliers:
        _require_outlier_support(study, model)
    if model.is_driven if isinstance(model, Model) else model == CORRELATED:
        return _build_driven_problem(study, model)
    if isinstance(model, CharacterIndependentRegimes):
        if not data.phases:
            raise ModelError(
                f"{model.name} is independent of an observed character. Give phases=, or use {model.hidden.name}."
            )
        return JointProblem(model, _build_qbd_problem(study, model.hidden, JointProblem.strip_companion(data)), data)
    if isinstance(model, str) and study.options.exact and model in GRID_MODELS:
        return build_gridless_problem(GRID_MODELS[model](), data)
    if data.driver or (data.phases and isinstance(model, str)):
        return JointProblem(model, _build_trait_problem(study, model, JointProblem.strip_companion(data)), data)
    return _build_trait_problem(study, model, data)
