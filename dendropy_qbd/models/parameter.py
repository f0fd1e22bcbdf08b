"""Model parameters: their domains, the validation of their values, and their typical scales for optimization."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum
from numbers import Real
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices, format_items


@runtime_checkable
class Labeled(Protocol):
    """Values with labels: a mapping, or a pandas Series."""

    def items(self) -> Iterable[tuple[Hashable, object]]: ...


type ParameterValues = Labeled | Sequence[float | None] | Floats | float

_MAX_NAMES = 30
_POSITIVE = (0.0, math.inf)
_REAL_LINE = (-math.inf, math.inf)
DOMAINS = {
    "jump_rate": _POSITIVE,
    "rate": _POSITIVE,
    "variance": _POSITIVE,
    "spread": _POSITIVE,
    "positive": _POSITIVE,
    "decline": (-math.inf, 0.0),
    "value": _REAL_LINE,
    "trend": _REAL_LINE,
    "real": _REAL_LINE,
    "probability": (0.0, 1.0),
    "minority": (0.0, 0.1),
}

FRACTION_KINDS = ("probability", "minority")
"""The kinds whose domain is bounded on both sides."""


class Role(Enum):
    """The function of a built-in model's parameter. Each value is the term used in reports."""

    RATE = "rate"
    MEAN_REVERSION = "strength of attraction"
    OPTIMUM = "optimum"
    TREND = "trend"
    SWITCH = "rate of switching"
    JUMP_RATE = "rate of jumps"
    JUMP_SIZE = "size of jumps"
    NOISE = "noise"
    OUTLIER_FRACTION = "fraction of outliers"
    OUTLIER_SIZE = "size of outliers"
    RESCALING = "rescaling of the tree"
    SCATTER = "variance"
    SLOPE = "slope"
    DRIVER_RATE = "rate of the driver"


MIXTURE_ROLES = (Role.SWITCH, Role.JUMP_RATE, Role.OUTLIER_FRACTION)
"""The roles that make the data a mixture of normals."""


@dataclass(frozen=True)
class Parameter:
    """One parameter of a model.

    Parameters
    ----------
    name : str
        That of the argument of your function.
    kind : str
        Its dimension, from which the search takes starts and limits that suit the tree and the data:
        "jump_rate" (levels per time), "rate" (per time, such as a switch of regime), "variance" (trait² per
        time), "trend" (trait per time), "value" (a trait value), "spread" (a positive distance in trait
        units), "decline" (per time, 0 or less), "probability", or the dimensionless "positive" and "real".
    start, lower, upper : float, optional
        A typical value and the limits of the search, in place of the automatic ones.
    held : float, optional
        A fit keeps this value, unless given `fixed={name: None}`.
    role, regime : optional
        These serve the built-in models, and may change. Leave them out.
    """

    name: str
    kind: str = "jump_rate"
    _: KW_ONLY
    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    held: float | None = None
    role: Role | None = field(default=None, repr=False, compare=False)
    regime: str | None = field(default=None, repr=False, compare=False)  # None where all regimes share it.

    def __post_init__(self) -> None:
        if self.kind not in DOMAINS:
            raise ModelError(f"{self.name} has the unknown kind {self.kind!r}. {format_choices(self.kind, DOMAINS)}")
        for value in (self.start, self.lower, self.upper, self.held):
            if value is not None:
                validate_value(self, value)
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ModelError(f"The lower limit of {self.name} must be below its upper limit.")

    def with_regime(self, label: int | str) -> Parameter:
        """Return the copy of this parameter that is specific to the regime `label`."""
        return replace(self, name=f"{self.name}_{label}", regime=str(label))


SIGMA2 = Parameter("sigma2", "variance", role=Role.RATE)
ALPHA = Parameter("alpha", "rate", role=Role.MEAN_REVERSION)
THETA = Parameter("theta", "value", role=Role.OPTIMUM)
TREND = Parameter("trend", "trend", role=Role.TREND)


def validate_value(parameter: Parameter, value: object) -> float:
    """Return `value` as a float. Raise `ModelError` if it is outside the parameter's domain."""
    low, high = DOMAINS[parameter.kind]
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        if high == 0:
            domain = " of 0 or less"
        elif low < 0:
            domain = ""
        elif high < math.inf:
            domain = f" from 0 to {high:g}"
        else:
            domain = " that is not negative"
        raise ModelError(f"{parameter.name} is {value!r}; it must be a finite number{domain}.")
    return float(value)


def _map_by_position(names: list[str], params: object) -> dict[str, object]:
    values = list(np.atleast_1d(np.asarray(params, object)))
    if len(values) != len(names):
        raise ModelError(f"Got {len(values)} values for the {len(names)} parameters {format_items(names, _MAX_NAMES)}.")
    return dict(zip(names, values, strict=True))


def to_named_values(
    parameters: Sequence[Parameter], params: ParameterValues, aliases: Mapping[str, str]
) -> dict[str, object]:
    """Return some or all of the values by name, unvalidated, from a mapping or an ordered sequence."""
    names = [parameter.name for parameter in parameters]
    if not isinstance(params, Labeled):
        return _map_by_position(names, params)
    labeled = dict(params.items())
    if list(labeled) == list(range(len(names))):  # Such as a Series without an index of its own.
        return _map_by_position(names, list(labeled.values()))
    named = {}
    for label, value in labeled.items():
        name = label
        if isinstance(label, str) and label not in names:
            name = aliases.get(label, label)
        if name not in names:
            raise ModelError(f"The model has no parameter {name!r}. {format_choices(name, names)}")
        named[str(name)] = value
    return named


def to_value_array(parameters: Sequence[Parameter], params: ParameterValues, aliases: Mapping[str, str]) -> Floats:
    """Return all the values, validated and in order. A mapping may omit a parameter that has `held`."""
    fixed = {p.name: p.held for p in parameters if p.held is not None}
    named = fixed | to_named_values(parameters, params, aliases)
    if missing := [p.name for p in parameters if p.name not in named]:
        raise ModelError(f"No value was given for {format_items(missing, _MAX_NAMES)}.")
    return np.array([validate_value(p, named[p.name]) for p in parameters])


TYPICAL_ERROR_FRACTION = 1 / 5
"""The typical tip error, as a fraction of the trait's standard deviation."""


class Scales(NamedTuple):
    height: float
    center: float
    sd: float
    sigma2: float
    width: float  # Of a level; 0 with no grid.
    max_total_rate: float = 1.0  # The model's fastest total rate, where each jump rate is 1.

    def get_typical_size(self, kind: str) -> float:
        """Return the typical magnitude of a parameter of `kind`."""
        return {
            "jump_rate": self.sigma2 / (self.width or 1.0) ** 2 / self.max_total_rate,
            "rate": 1 / self.height,
            "decline": 1 / self.height,
            "variance": self.sigma2,
            "spread": max(self.sd * TYPICAL_ERROR_FRACTION, self.width / 2),
            "value": self.sd,
            "minority": DOMAINS["minority"][1],
            "trend": (self.sigma2 / self.height) ** 0.5,
        }.get(kind, 1.0)
