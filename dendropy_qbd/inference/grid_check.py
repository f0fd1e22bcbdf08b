"""Whether a fit depends on its number of levels."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from dendropy_qbd._utils.errors import ModelError, format_items, warn
from dendropy_qbd._utils.progress import open_monitor
from dendropy_qbd._utils.workers import validate_count
from dendropy_qbd.optimize.fitter import Fitter

from .fit import Fit, require_levels

# Changes that would alter what a paper says.
_LOG_LIKELIHOOD_TOLERANCE = 1.0
_RELATIVE_TOLERANCE = 0.1
_ANCESTOR_TOLERANCE = 0.5  # Of its standard deviation.


class _ComparisonRow(NamedTuple):
    fitted: float
    finer: float
    moved: bool


def _get_rate_multiplier(kind: str, factor: int) -> int:
    """Return the factor by which a jump rate must grow for narrower levels to give the same variance."""
    return factor**2 if kind == "jump_rate" else 1


def _refit_on_finer_grid(fit: Fit, factor: int, n_jobs: int | None, progress: bool | None) -> Fit:
    """Repeat `fit` on a finer grid, starting from its optimum."""
    problem, settings, _ = fit.maximum
    if validate_count(factor, "factor") < 2:
        raise ModelError("factor must be at least 2, to make the grid finer.")
    study = fit.study.refine_grid(factor)
    start = {p.name: fit.params[p.name] * _get_rate_multiplier(p.kind, factor) for p in problem.parameters}
    settings = replace(settings, start=start, fixed={name: start[name] for name in settings.fixed})
    finer = problem.with_data(replace(study.data, phases=problem.data.phases))
    with open_monitor(f"{problem.name}, finer grid", "step", progress) as monitor:
        return Fit(study, finer, settings, Fitter(n_jobs, monitor).fit(finer, settings))


def _compare_parameters(coarse: Fit, fine: Fit, factor: int) -> dict[str, _ComparisonRow]:
    undetermined = {*coarse.optimum.flat, *coarse.optimum.at_limit} & {*fine.optimum.flat, *fine.optimum.at_limit}
    rows = {}
    for parameter, before, after in zip(coarse.problem.parameters, coarse.values, fine.values, strict=True):
        after /= _get_rate_multiplier(parameter.kind, factor)
        signed = parameter.kind in ("value", "trend", "real")
        size = abs(parameter.start or coarse.problem.scales.get_typical_size(parameter.kind)) if signed else before
        moved = parameter.name not in undetermined and abs(after - before) > _RELATIVE_TOLERANCE * size
        rows[parameter.name] = _ComparisonRow(before, after, moved)
    return rows


def _compare_ancestors(coarse: Fit, fine: Fit) -> dict[str, _ComparisonRow]:
    """Return the row of the ancestor whose mean changed most."""
    old, new = coarse.transformed_states, fine.transformed_states
    shift = (new["mean"] - old["mean"]).abs() / old["sd"].clip(lower=coarse.study.data.grid.width)
    node = int(shift.mask(old["is_tip"]).argmax())
    row = _ComparisonRow(old["mean"][node], new["mean"][node], shift[node] > _ANCESTOR_TOLERANCE)
    return {f"mean of node {node}": row}


def check_grid(coarse: Fit, factor: int, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
    require_levels(coarse.study, "check_grid", "Leave the check out")
    fine = _refit_on_finer_grid(coarse, factor, n_jobs, progress)
    before, after = coarse.optimum.log_likelihood, fine.optimum.log_likelihood
    rows = {"log_likelihood": _ComparisonRow(before, after, abs(after - before) > _LOG_LIKELIHOOD_TOLERANCE)}
    rows |= _compare_parameters(coarse, fine, factor) | _compare_ancestors(coarse, fine)
    table = pd.DataFrame(list(rows.values()), index=list(rows))
    table.insert(2, "change", table["finer"] - table["fitted"])
    if table["moved"].any():
        driver_clause = "" if coarse.study.driver is None else ", and as many times more for the driver,"
        warn(
            f"From {coarse.study.data.grid.levels} to {fine.study.data.grid.levels} levels{driver_clause} these moved: "
            f"{format_items(table.index[table['moved']], 30)}. "
            "Use more levels, a transform or se='estimate'. A model whose rates are per level changes with its grid."
        )
    return table
