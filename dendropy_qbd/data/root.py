"""The root assumption of a model. It is resolved once, for the engine and for all reports."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from dendropy_qbd._utils.formatting import format_number, format_range

from .arrays import Data
from .transforms import Transform


class RootRule(Enum):
    """Each value completes "the state at the root was ..."."""

    ESTIMATED = "estimated by maximum likelihood"
    OPTIMUM = "set at the optimum of its regime"
    OBSERVED = "observed, and taken as given"
    STATIONARY = "drawn from the stationary distribution of the model"
    FITZJOHN = "weighted by the likelihood of each of its values"
    BOUNDS = "uniform between the bounds, from {span}"
    RANGE = "uniform from {span}"
    VALUE = "fixed at {value}"
    WEIGHTS = "drawn from a given distribution"


@dataclass(frozen=True)
class Root:
    rule: RootRule
    interval: tuple[float, float] = (-math.inf, math.inf)
    """The bounds, the range or the fixed value, on the transformed scale."""
    stem: float = 0.0
    is_mean: bool = False
    """Whether it stands for the mean of the values, in a model that has no ancestors."""

    @property
    def is_uniform(self) -> bool:
        return self.rule in (RootRule.BOUNDS, RootRule.RANGE)

    @property
    def is_user_specified(self) -> bool:
        """Whether the user specified a value, a range or weights."""
        return self.rule in (RootRule.RANGE, RootRule.VALUE, RootRule.WEIGHTS)

    @property
    def is_free(self) -> bool:
        """Whether the root is determined by the data, and not by a model parameter."""
        return self.rule in (RootRule.ESTIMATED, RootRule.FITZJOHN, RootRule.BOUNDS)

    @property
    def is_at_optimum(self) -> bool:
        """Whether the tree's root, and not the start of a stem, is assumed to lie at an optimum."""
        return self.rule is RootRule.OPTIMUM and not self.stem

    def describe_assumption(self, transform: Transform) -> str:
        """Return a clause, such as "the state at the root was fixed at 3", in the trait's original units."""
        rule = self.rule.value
        if math.isfinite(self.interval[0]):
            low, high = map(transform.to_original_scale, self.interval)
            rule = rule.format(span=format_range(low, high), value=format_number(low))
        if self.is_mean:
            return f"the mean was {rule}"
        if self.stem:
            return f"the state at the top of a stem of length {format_number(self.stem)} above the root was {rule}"
        return f"the state at the root was {rule}"


def _choose_free_rule(choice: str, *, is_observed: bool, has_optima: bool, on_grid: bool) -> RootRule:
    """Choose the rule for `choice`. Without a grid there is no best level, so "ml" and "optimum" are one rule."""
    if is_observed and (choice == "optimum" or not on_grid):
        return RootRule.OBSERVED
    if choice == "fitzjohn":
        return RootRule.FITZJOHN
    if has_optima and (choice == "optimum" or not on_grid):
        return RootRule.OPTIMUM
    return RootRule.ESTIMATED


def resolve_root(data: Data, *, has_optima: bool, on_grid: bool = False) -> Root:
    """Resolve the user's `root` option for a model with these properties."""
    choice, stem = data.root, float(data.tree.length[0])
    if isinstance(choice, np.ndarray):
        return Root(RootRule.WEIGHTS, stem=stem)
    if isinstance(choice, tuple):
        return Root(RootRule.RANGE if choice[0] < choice[1] else RootRule.VALUE, choice, stem)
    if choice == "uniform":
        return Root(RootRule.BOUNDS, (data.grid.lower, data.grid.upper), stem)
    if choice == "stationary":
        return Root(RootRule.STATIONARY, stem=stem)
    rule = _choose_free_rule(choice, is_observed=data.observed_root is not None, has_optima=has_optima, on_grid=on_grid)
    return Root(rule, stem=stem)
