"""The validated settings of a search, its outcome, and both together with their problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.input_types import Params, Seed
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd._utils.workers import resolve_seed, validate_count
from dendropy_qbd.likelihood.base.problem import Problem, Searchable
from dendropy_qbd.models.parameter import to_named_values, validate_value

from .search.local import METHODS, TRUST_BFGS

type StartRecord = dict[str, str | float]
"""The origin and the result of one start: a row of `FitResult.starts`."""


@dataclass(frozen=True)
class Optimum:
    values: Floats
    log_likelihood: float
    converged: bool = False
    at_limit: tuple[str, ...] = ()
    flat: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    starts: list[StartRecord] = field(default_factory=list)


class InformationCriteria(NamedTuple):
    aic: float
    aicc: float
    bic: float


def compute_information_criteria(log_likelihood: float, k: int, n: int) -> InformationCriteria:
    aic = 2 * k - 2 * log_likelihood
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan
    bic = k * math.log(n) - 2 * log_likelihood if n else math.nan
    return InformationCriteria(aic, aicc, bic)


type Fixed = Mapping[str, float | None]


@dataclass(frozen=True)
class Settings:
    """All settings that determine the outcome of a search."""

    method: str = TRUST_BFGS
    starts: int | None = None
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    seed: int = 0


def _validate_values(problem: Searchable, values: Params | Fixed | None, defaults: Fixed) -> dict[str, float]:
    named = {**defaults, **to_named_values(problem.parameters, {} if values is None else values, problem.aliases)}
    return {p.name: validate_value(p, named[p.name]) for p in problem.parameters if named.get(p.name) is not None}


def validate_settings(
    problem: Searchable, method: str, starts: int | None, start: Params | None, fixed: Fixed | None, rng: Seed | None
) -> Settings:
    methods = {name.casefold(): name for name in METHODS}
    if str(method).casefold() not in methods:
        raise ModelError(f"There is no method {method!r}. {format_choices(method, METHODS)}")
    if fixed is not None and not hasattr(fixed, "items"):
        raise ModelError(f"fixed must map names to values, as in {{'alpha': 0.9}}; got {fixed!r}.")
    default_fixed = {parameter.name: parameter.held for parameter in problem.parameters}
    fixed_values = _validate_values(problem, fixed, default_fixed)
    inactive_optima = problem.find_inactive_optima(fixed_values) if fixed_values else []
    return Settings(
        method=methods[method.casefold()],
        fixed=dict.fromkeys(inactive_optima, problem.scales.center) | fixed_values,
        starts=None if starts is None else validate_count(starts, "starts"),
        start=_validate_values(problem, start, {}),
        seed=resolve_seed(rng, 0),
    )


class Maximum(NamedTuple):
    """Everything needed to explore around an optimum, or to refit it on other data."""

    problem: Problem
    settings: Settings
    optimum: Optimum
