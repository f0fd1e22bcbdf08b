"""The parametric bootstrap: simulate from a fit, and fit again."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import QBDError, warn
from dendropy_qbd._utils.input_types import Seed
from dendropy_qbd._utils.notes.note import FAILED
from dendropy_qbd._utils.progress import ProgressMonitor, open_monitor
from dendropy_qbd._utils.workers import resolve_seed, run_tasks, validate_count
from dendropy_qbd.data.arrays import Data
from dendropy_qbd.likelihood.base.problem import Problem
from dendropy_qbd.likelihood.joint import build_driver_companion
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.fitter import Fitter
from dendropy_qbd.optimize.optimum import Maximum, Optimum


def _draw_observed_phases(problem: Problem, phases: Ints, rng: np.random.Generator) -> dict[int, frozenset[str]]:
    """Draw a set of phases for each node that includes the true phase and is as large as the real data's set."""
    names = [str(label) for label in problem.phase_labels]
    observed = {}
    for node, allowed in sorted(problem.data.phases.items()):
        true_phase = names[phases[node]]
        others = rng.permutation([name for name in names if name != true_phase]).tolist()
        observed[node] = frozenset([true_phase, *others[: len(allowed) - 1]])
    return observed


def simulate_replicate(problem: Problem, values: Floats, rng: np.random.Generator) -> Data:
    """Simulate data with the same missing values, errors, range widths and set sizes as the real data."""
    if (responses := problem.simulate_responses(values, rng)) is not None:
        return responses
    data = problem.data
    if data.driver is not None:  # The driver is independent of the trait, so it is simulated first.
        driver_problem = build_driver_companion(data.driver).problem
        rate = values[problem.get_role_mask(Role.DRIVER_RATE)]
        data = replace(data, driver=data.driver._replace(data=simulate_replicate(driver_problem, rate, rng)))
    prior_problem = problem.with_data(data.drop_observations(data.tree, problem.draw_fitted_root(values, rng)))
    (traits,), (phases,) = prior_problem.draw_states(values, 1, rng)
    data = data.with_intervals(*problem.draw_observations(values, traits, rng))
    if problem.companion is not None and data.phases:
        character_data = simulate_replicate(problem.companion.problem, problem.get_companion_values(values), rng)
        return replace(data, phases=character_data.phases)
    return replace(data, phases=_draw_observed_phases(problem, phases, rng))


def _refit_replicate(truth: Maximum, fits: list[Maximum], seed: list[int], monitor: ProgressMonitor) -> list[Optimum]:
    data = simulate_replicate(truth.problem, truth.optimum.values, np.random.default_rng(seed))
    optima = []
    for problem, settings, _ in fits:
        # Each fit keeps its own treatment of the root and the errors.
        observation = problem.data.observation.with_data(data.observation)
        fit_data = replace(problem.data, observation=observation, phases=data.phases, driver=data.driver)
        simulated = problem.with_data(fit_data)
        try:
            optima.append(Fitter(1, monitor.create_child()).fit(simulated, settings))
        except QBDError as error:
            optima.append(Optimum(np.full(len(problem.names), math.nan), math.nan, notes=(FAILED(error=str(error)),)))
    return optima


def refit_replicates(
    truth: Maximum, fits: list[Maximum], replicates: int, rng: Seed | None, n_jobs: int | None, progress: bool | None
) -> list[list[Optimum]]:
    """Return the optimum of each of the `fits`, for each data set simulated from `truth`."""
    seed, count = resolve_seed(rng, 0), validate_count(replicates, "replicates")
    with open_monitor("Bootstrap", "replicate", progress) as monitor:
        tasks = [(truth, fits, [seed, number], monitor) for number in range(count)]
        outcomes = run_tasks(_refit_replicate, tasks, n_jobs, monitor, "processes")
    failed = [optimum for optima in outcomes for optimum in optima if math.isnan(optimum.log_likelihood)]
    if failed:
        warn(f"{len(failed)} fit(s) to the {count} replicates failed, and are NaN. The first: {failed[0].notes[0]}")
    return outcomes


def build_bootstrap_table(
    maximum: Maximum, replicates: int, rng: Seed | None, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    outcomes = refit_replicates(maximum, [maximum], replicates, rng, n_jobs, progress)
    rows = [[*optimum.values, optimum.log_likelihood, optimum.converged] for (optimum,) in outcomes]
    columns = [*maximum.problem.names, "log_likelihood", "converged"]
    return pd.DataFrame(rows, columns=columns).rename_axis("replicate")
