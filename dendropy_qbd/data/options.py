"""Validation of the options that all models share, and `Driver`, a second trait that may act on the first."""

import math
from collections.abc import Iterable, Sized
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import cast

import numpy as np

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.input_types import Bounds, Errors, Levels, Observed, RootChoice
from dendropy_qbd.models.base import Model
from dendropy_qbd.models.chain.grid import validate_levels

from .transforms import get_transform, normalize_transform

ROOT_RULES = ("uniform", "stationary", "fitzjohn", "ml", "optimum")
EXACT = "exact"
DEFAULT_LEVEL_COUNT = 101
"""Where a grid is needed. With no grid, it is the number of bins of posteriors and figures."""
type RootOption = str | tuple[float, float] | Floats
"""The user's validated `root` option. Each model resolves it to a `Root`."""


def is_exact(levels: object) -> bool:
    """Return whether `levels` selects the engine without a grid."""
    return isinstance(levels, str) and levels == EXACT


def _is_state_distribution(root: RootChoice | None) -> bool:
    """Whether `root` is an array of weights over the states of a grid, and not a rule, a value or a range."""
    return isinstance(root, Sized) and not isinstance(root, str) and np.iterable(root) and len(root) > 2


def resolve_levels(
    levels: Levels | None,
    models: Iterable[Model | str],
    *,
    bounds: Bounds | None = None,
    root: RootChoice | None = None,
    driver: object = None,
) -> Levels:
    """Return `levels`, or for None its default: no grid, unless one of `models` or an option needs one."""
    if levels is not None:
        return levels
    is_stationary = isinstance(root, str) and root == "stationary"
    # Without an optimum, a model has a stationary distribution only between bounds.
    model_needs_grid = any(
        model.requires_grid or (is_stationary and not model.has_optima) for model in models if isinstance(model, Model)
    )
    option_needs_grid = bounds is not None or driver is not None or _is_state_distribution(root)
    return DEFAULT_LEVEL_COUNT if model_needs_grid or option_needs_grid else EXACT


def _validate_levels_option(levels: Levels) -> Levels:
    if isinstance(levels, str) and levels != EXACT:
        raise ModelError(f"levels must be an integer of at least 2, or 'exact' for no grid, not {levels!r}.")
    return EXACT if is_exact(levels) else validate_levels(levels)


def _validate_interval(interval: object, name: str, transform: str | None) -> tuple[float, float]:
    is_sequence = np.iterable(interval) and not isinstance(interval, str)
    items = list(cast("Iterable[object]", interval)) if is_sequence else []
    ends = [float(end) for end in items if isinstance(end, Real) and math.isfinite(end)]
    if len(items) != 2 or len(ends) != 2 or ends[0] > ends[1]:
        raise ModelError(f"{name} is {interval!r}. Give two finite numbers, the lower first.")
    scale = get_transform(transform)
    if not scale.is_in_domain(ends).all():
        raise ModelError(f"{name} is {interval!r}, but under {transform} it must be {scale.domain}, in trait units.")
    return ends[0], ends[1]


def _validate_bounds(bounds: Bounds | None, transform: str | None) -> tuple[float, float] | str | None:
    if isinstance(bounds, str) and bounds != "observed":
        raise ModelError(f"bounds is {bounds!r}. Give (lower, upper), 'observed' or None.")
    return bounds if isinstance(bounds, str | None) else _validate_interval(bounds, "bounds", transform)


def _validate_root(root: RootChoice | None, transform: str | None, levels: Levels) -> RootOption:
    if root is None:
        return "optimum" if is_exact(levels) else "uniform"
    if isinstance(root, str):
        if root not in ROOT_RULES:
            raise ModelError(f"There is no root {root!r}. {format_choices(root, ROOT_RULES)} Or give a value or range.")
        return root
    if isinstance(root, Real):
        return _validate_interval((root, root), "root", transform)
    try:
        weights = np.array(root, dtype=float)
    except TypeError, ValueError:
        weights = np.array(np.nan)
    if weights.shape == (2,) and (levels != 2 or isinstance(root, tuple)):
        return _validate_interval(root, "root", transform)
    if weights.ndim not in (1, 2) or not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise ModelError("root must be a rule, a value, a range, or an array of non-negative weights, not all zero.")
    if is_exact(levels):
        raise ModelError("With levels='exact', root cannot be an array. Give a rule, a value or a range.")
    return weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Options:
    """Validated options, in the trait's original units. A fixed root is a range with equal ends."""

    levels: Levels
    bounds: tuple[float, float] | str | None
    transform: str | None
    root: RootOption
    stem: float

    @property
    def exact(self) -> bool:
        """Whether the trait is continuous and unbounded."""
        return is_exact(self.levels)

    @property
    def grid_level_count(self) -> int:
        return DEFAULT_LEVEL_COUNT if self.exact else int(self.levels)


def validate_options(
    levels: Levels, bounds: Bounds | None, transform: str | None, root: RootChoice | None, stem: float
) -> Options:
    levels, transform = _validate_levels_option(levels), normalize_transform(transform)
    valid_bounds = _validate_bounds(bounds, transform)
    return Options(levels, valid_bounds, transform, _validate_root(root, transform, levels), stem)


@dataclass(frozen=True, eq=False)
class Driver:
    """A second continuous trait, which may set the rate or the optimum of the first.

    It evolves by Brownian motion between bounds, at the rate `sigma2_driver`, from a uniform root.

    Parameters
    ----------
    values : str, mapping or pandas.Series
        As for the `trait` of `QBDTraitModel`, with missing values, ranges and fossils.
    transform : {"log", "log10", "sqrt", "logit"}, optional
        The scale on which it evolves and acts.
    se : float, or anything that `values` takes, optional
        Standard errors, in its own units.
    levels : int
        Into which it is cut. Every row of a comparison has the same.
    bounds : (float, float), "observed" or None
        In its own units. None widens the range of the values by half on each side.

    Examples
    --------
    >>> from dendropy_qbd import QBDTraitModel, datasets
    >>> tree, traits = datasets.load("mammals")
    >>> mass = Driver(traits["body_mass"], transform="log")
    >>> QBDTraitModel(tree, traits["home_range"], "DrivenRate", transform="log", driver=mass).parameter_names
    ('sigma2_low', 'sigma2_high', 'sigma2_driver')
    """

    values: Observed
    _: KW_ONLY
    transform: str | None = None
    se: Errors | None = None
    levels: int = 41
    bounds: Bounds | None = None

    def __post_init__(self) -> None:
        if is_exact(self.levels):
            raise ModelError("A driver needs a grid, so its levels cannot be 'exact'. Give a number, such as 41.")
        if isinstance(self.se, str) and self.se == "estimate":
            raise ModelError("The error of a driver cannot be estimated. Give a number, or one for each taxon.")
        build_driver_options(self, 0.0)

    def __repr__(self) -> str:
        return f"<Driver on {self.levels} levels>"


def build_driver_options(driver: Driver, stem: float) -> Options:
    return validate_options(driver.levels, driver.bounds, driver.transform, "uniform", stem)
