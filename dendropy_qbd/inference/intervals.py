"""Profile-likelihood intervals, with a χ² or a simulated threshold, and a table class that displays a note."""

import html
import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.input_types import Seed
from dendropy_qbd._utils.progress import open_monitor
from dendropy_qbd._utils.workers import get_thread_count, map_parallel, one_blas_thread, resolve_seed, validate_count
from dendropy_qbd.models.parameter import Role
from dendropy_qbd.optimize.optimum import Maximum
from dendropy_qbd.optimize.parameter_diagnosis import INTERVAL_DROP_95
from dendropy_qbd.optimize.search.transformed_objective import MAX_PARALLEL_SIZE

from .bootstrap import refit_replicates
from .profiles import Profile, compute_interval_drop, get_open_endpoint


class NotedTable(pd.DataFrame):
    """Shows `attrs["note"]` below itself. What is derived from it is a plain DataFrame."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('note', '')}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]  # The stubs of pandas lack it.
        return table and f"{table}<p>{html.escape(self.attrs.get('note', ''))}</p>"


def attach_note(table: pd.DataFrame, note: str) -> pd.DataFrame:
    """Return `table` with `note` attached, or unchanged if `note` is empty."""
    if not note:
        return table
    with_note = NotedTable(table)
    with_note.attrs["note"] = note
    return with_note


ALPHA_INTERVAL_WARNING = (
    "On most trees alpha is overestimated, and its uncalibrated interval misses the true value more often than "
    "it should. Report the one from intervals(calibrated=True)."
)


class Calibration(NamedTuple):
    """How to simulate the thresholds."""

    replicates: int
    rng: Seed | None
    n_jobs: int | None


def _compute_quantile_rank(level: float, count: int) -> int:
    """Return the rank of the simulated drop that a new drop stays below with probability `level`."""
    return math.ceil(round(level * (count + 1), 9))


def _validate_calibration(calibration: Calibration, level: float) -> Calibration:
    count = validate_count(calibration.replicates, "replicates")
    if _compute_quantile_rank(level, count) > count:
        min_count = math.ceil(round(level / (1 - level), 9))
        raise ModelError(f"replicates is {count}, too few for a level of {level}. Give at least {min_count}.")
    return calibration._replace(rng=resolve_seed(calibration.rng, 0))


def _simulate_drop(
    maximum: Maximum, profile: Profile, value: float, level: float, calibration: Calibration, progress: bool | None
) -> float:
    """Simulate the `level` quantile of the profile's drop at the true value, when that is `value`."""
    settings = maximum.settings
    start = {name: start_value for name, start_value in settings.start.items() if name != profile.name}
    fixed_settings = replace(settings, start=start, fixed=settings.fixed | {profile.name: value})
    truth = Maximum(maximum.problem, fixed_settings, profile.find_optimum_at(value))
    outcomes = refit_replicates(truth, [maximum, truth], *calibration, progress)
    drops = np.array([best.log_likelihood - at_truth.log_likelihood for best, at_truth in outcomes])
    drops = np.sort(drops[~np.isnan(drops)])
    rank = _compute_quantile_rank(level, len(drops))
    if rank > len(drops):
        raise ModelError(
            f"Only {len(drops)} replicates could be fitted, too few to calibrate {profile.name}. Give more replicates."
        )
    return float(drops[rank - 1])


def _find_endpoint(
    maximum: Maximum, profile: Profile, side: int, level: float, calibration: Calibration | None, progress: bool | None
) -> float:
    """Find one endpoint. Calibration can only widen the interval.

    The threshold depends on the true value, so it is simulated at the uncalibrated endpoint, where it matters.
    """
    drop = compute_interval_drop(level)
    coordinate, crossed = profile.find_verified_crossing(side, drop)
    if not crossed:
        return get_open_endpoint(profile.parameter, side)
    uncalibrated = profile.to_value(coordinate)
    if calibration is None:
        return uncalibrated
    simulated = _simulate_drop(maximum, profile, uncalibrated, level, calibration, progress)
    return profile.find_endpoint(side, simulated) if simulated > drop else uncalibrated


def build_interval_table(
    maximum: Maximum,
    names: Sequence[str] | str | None,
    level: float,
    progress: bool | None,
    calibration: Calibration | None = None,
    n_jobs: int | None = None,
    open_ends: Collection[tuple[str, int]] = (),
) -> pd.DataFrame:
    """Build the table of intervals. `open_ends` are the names and sides on which the 95% interval is unbounded.

    They apply even if the profile dips below the threshold nearer to the estimate.
    """
    if names is None:
        names = [name for name in maximum.problem.names if name not in maximum.settings.fixed]
    requested = [names] if isinstance(names, str) else list(names)
    known_open = open_ends if compute_interval_drop(level) >= INTERVAL_DROP_95 else ()
    if calibration is not None:
        calibration = _validate_calibration(calibration, level)
    with open_monitor("Profiles", "parameter", progress) as monitor, one_blas_thread:
        monitor.add_steps(len(requested))
        profiles = [Profile(maximum, name, monitor) for name in requested]

        def find_endpoint(profile: Profile, side: int) -> float:
            if (profile.name, side) in known_open:
                return get_open_endpoint(profile.parameter, side)
            return _find_endpoint(maximum, profile, side, level, calibration, progress)

        def compute_row(profile: Profile) -> list[float]:
            with monitor.run_step(profile.name):
                return [profile.estimate, find_endpoint(profile, -1), find_endpoint(profile, 1)]

        # A calibration has its own workers.
        is_serial = calibration is not None or maximum.problem.array_size > MAX_PARALLEL_SIZE
        intervals = map_parallel(compute_row, profiles, 1 if is_serial else get_thread_count(n_jobs))
    for profile in profiles:
        profile.warn_if_higher()
    rows = {profile.name: row for profile, row in zip(profiles, intervals, strict=True)}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
    if calibration is None and any(profile.parameter.role is Role.MEAN_REVERSION for profile in profiles):
        return attach_note(table, ALPHA_INTERVAL_WARNING)
    return table
