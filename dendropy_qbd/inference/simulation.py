"""Simulation of new data from a model."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, QBDError
from dendropy_qbd._utils.input_types import Errors, Levels, Observed, Params, RootChoice, Seed, Tree
from dendropy_qbd._utils.workers import resolve_seed
from dendropy_qbd.data.options import Driver, is_exact, resolve_levels, validate_options
from dendropy_qbd.data.records import Records, read_standard_errors
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.study import Study, attach_driver, get_painting
from dendropy_qbd.data.transforms import get_transform
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.matching import describe_tree_change
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.factory import create_problem, rebuild_painted_problem
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.painting import Painting
from dendropy_qbd.models.registry import GAUSSIAN_MODELS, PAINTED, WHITE, resolve_with_suffix

from .ancestors import build_node_table
from .fit import Fit


@dataclass(frozen=True, eq=False)
class Simulation:
    """One simulated history, in the trait's own units.

    Attributes
    ----------
    tips, phases : pandas.Series
        The tips' values, with any measurement error, and their regimes; by label, ready for a model.
    nodes : pandas.DataFrame
        The true `value` and regime (`phase`) of every node, in the rows of `ancestral_states`.
    seed : int
        Given as `rng`, it repeats the simulation.
    """

    tips: pd.Series
    phases: pd.Series
    nodes: pd.DataFrame
    seed: int


def _simulate_history(
    study: Study, problem: Problem, values: Floats, errors: Floats, seed: int, rng: np.random.Generator
) -> Simulation:
    """Simulate one history. `errors` are the user's standard errors."""
    (traits,), (phases,) = problem.draw_states(values, 1, rng)
    nodes, tips = build_node_table(study.source, study.data.tree), study.source.tips
    nodes["value"], nodes["phase"] = study.transform.inverse(traits), np.array(problem.phase_labels)[phases]
    labels = pd.Index([study.source.labels[tip] or study.source.nodes[tip] for tip in tips], name="taxon")
    full_observation = replace(problem.data.observation, low=traits, high=traits, known_errors=errors)
    measurements = full_observation.draw_measurements(traits, values[problem.observation_slice], rng)
    return Simulation(
        pd.Series(study.transform.inverse(measurements[tips]), index=labels, name=study.records.name),
        pd.Series(nodes["phase"].to_numpy()[tips], index=labels, name="phase"),
        nodes,
        seed,
    )


def _is_fitted_tree(study: Study, tree: Tree) -> bool:
    return tree is study.source.original and not describe_tree_change(study.source, study.source.read_current())


def _get_other_painting(fit: Fit, other: SourceTree) -> Painting:
    """Return the SIMMAP segments of `other` or, on a copy of the fitted tree, the fitted regimes."""
    with suppress(QBDError):
        return Regimes.from_tree(other.original).map_to_tree(other)
    if fit.study.painting is not None:
        with suppress(QBDError):
            return Regimes.from_painting(fit.study.source, fit.study.painting).map_to_tree(other)
    raise ModelError(
        f"{fit.problem.name} needs the regimes of the other tree. Give a tree that Regimes.from_tree can read, or use "
        "simulate(tree, model, result.params, regimes=...)."
    )


def _repaint_problem(fit: Fit, study: Study) -> tuple[Problem, Floats]:
    """Return the fitted model and its values on another tree, which may lack some of the regimes."""
    painting = _get_other_painting(fit, study.source)
    if unknown := [name for name in painting.names if name not in fit.problem.phase_labels]:
        raise ModelError(
            f"The other tree has the regime {unknown[0]!r}, which was not fitted. Paint it as one that was."
        )
    unobserved_data = fit.problem.data.drop_observations(study.data.tree, fit.problem.data.root)
    problem = rebuild_painted_problem(fit.problem, painting, unobserved_data)
    return problem, np.array([fit.params[name] for name in problem.names])


def simulate_fitted(fit: Fit, tree: Tree | None, rng: Seed | None) -> Simulation:
    """Simulate from `fit`. Known errors belong to the fitted tree's tips, and so are added only there."""
    study, problem, values = fit.study, fit.problem, fit.values
    seed = resolve_seed(rng)
    generator = np.random.default_rng(seed)
    root, errors = problem.draw_fitted_root(values, generator), problem.data.known_errors
    flat_tree = problem.data.tree
    if tree is not None and not _is_fitted_tree(study, tree):
        if study.driver is not None:
            raise ModelError("Another tree needs its own driver. Use simulate(tree, model, result.params, driver=...).")
        options = replace(study.options, bounds=_get_placeholder_bounds(study.options.transform))
        study = replace(study, source=wrap_tree(tree), records=Records(study.records.name), options=options)
        flat_tree, errors = study.data.tree, np.zeros(len(study.data.tree))
        if problem.painting is not None:
            problem, values = _repaint_problem(fit, study)
    prior_problem = problem.with_data(problem.data.drop_observations(flat_tree, root))
    return _simulate_history(study, prior_problem, values, errors, seed, generator)


def _get_placeholder_bounds(transform: str | None) -> tuple[float, float]:
    """Return arbitrary valid bounds, for a study whose grid is not used."""
    inverse = get_transform(transform).inverse
    return float(inverse(0.0)), float(inverse(1.0))


def _has_optima(model: Model | str) -> bool:
    if isinstance(model, Model):
        return model.has_optima
    if model in PAINTED:
        return "theta" in PAINTED[model]
    return model in GAUSSIAN_MODELS and GAUSSIAN_MODELS[model].root_optimum is not None


def simulate(
    tree: Tree,
    model: Model | str,
    params: Params,
    *,
    regimes: Regimes | None = None,
    driver: Driver | Observed | None = None,
    levels: Levels | None = None,
    bounds: tuple[float, float] | None = None,
    transform: str | None = None,
    se: Errors | None = None,
    root: RootChoice | None = None,
    stem: float = 0.0,
    rng: Seed | None = None,
) -> Simulation:
    """Evolve a trait along a tree. Within its level, a value is uniform.

    Parameters
    ----------
    tree, model, levels, transform, stem : as for `QBDTraitModel`
        By default there is no grid, unless the model, `bounds` or `driver` needs one.
    params : mapping or sequence
        A value for each of the model's parameters, by name or in order.
    regimes : Regimes, optional
        A painted model, such as "BMS" or "OUM", needs them.
    driver : Driver, or values by taxon, optional
        The trait is simulated given these values of it, along a history that is drawn at the rate `sigma2_driver`.
    bounds : (float, float)
        A model on a grid needs them.
    se : float or a value for each tip, optional
        Normal error added to the tips, on the transformed scale.
    root : "uniform", "stationary", "optimum", a value, a range, or an array over states
        By default uniform between the bounds. Without bounds, or with `levels="exact"`, the default is the optimum of
        the root's regime or, in a model without optima, 0 on the transformed scale.
    rng : int or random generator, optional
        The same one gives the same draws.

    Returns
    -------
    Simulation
        The tips' values, and the history behind them.

    Examples
    --------
    >>> from dendropy_qbd import datasets
    >>> tree = datasets.load("mammals").tree
    >>> simulate(tree, "HiddenRates", [0.01, 0.2, 0.02], rng=1).tips.shape
    (49,)
    """
    resolved, suffix = resolve_with_suffix(model)
    source, seed = wrap_tree(tree), resolve_seed(rng)
    levels = resolve_levels(levels, [resolved], bounds=bounds, root=root, driver=driver)
    rule = root if isinstance(root, str) else None
    on_grid = isinstance(resolved, Model) and not is_exact(levels)
    if isinstance(bounds, str) or (bounds is None and (rule == "uniform" or on_grid)):
        raise ModelError("This simulation needs the trait's limits. Give bounds=(lower, upper).")
    errors = read_standard_errors(source, se, source.tips)
    has_optima = _has_optima(resolved)
    if errors is None or rule in ("ml", "fitzjohn") or (rule == "optimum" and on_grid and not has_optima):
        raise ModelError(f"{'se' if errors is None else 'root'} cannot be estimated in a simulation. Give a value.")
    if root is None:
        root = rule = "optimum" if bounds is None or is_exact(levels) else "uniform"
    span = _get_placeholder_bounds(transform) if bounds is None else bounds
    options = validate_options(levels, span, transform, root, stem)
    study = attach_driver(Study(source, Records(suffix=suffix), options, get_painting(regimes, source)), driver)
    problem = create_problem(study, resolved)
    values = problem.parse_params(params)
    if rule == "stationary" and resolved == WHITE:
        raise ModelError("White needs its mean in a simulation. Give it as root.")
    if rule == "optimum" and not has_optima:
        problem = problem.with_data(replace(problem.data, root=(0.0, 0.0)))
    error_sds = np.array([errors.get(node, 0.0) for node in range(len(source.nodes))])
    return _simulate_history(study, problem, values, error_sds, seed, np.random.default_rng(seed))
