"""The observations, predictors and driver as arrays on the transformed scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.models.base import DriverScale
from dendropy_qbd.models.chain.grid import Grid
from dendropy_qbd.models.parameter import Parameter

from .observation import ERROR, OUTLIER_FRACTION, Observation
from .options import RootOption
from .ties import Ties, find_ties


class Predictors(NamedTuple):
    """Regression predictors, indexed by node. The residual `value - slopes @ columns` is what evolves."""

    slopes: tuple[Parameter, ...]
    columns: Floats
    """A row for each slope, NaN where nothing is observed."""
    response: Floats
    """The response as recorded, from which its rounding is inferred."""


@dataclass(frozen=True, eq=False)
class Data:
    """Arrays indexed by node. The most used attributes of `observation` are forwarded as properties."""

    tree: FlatTree
    observation: Observation
    phases: dict[int, frozenset[str]]
    grid: Grid
    root: RootOption
    bounds_estimated: bool
    predictors: Predictors | None = None
    driver: DriverData | None = None
    switching: str = "equal"
    """The rate structure of `phases`, in a model where they are independent of the trait."""

    @property
    def low(self) -> Floats:
        return self.observation.low

    @property
    def high(self) -> Floats:
        return self.observation.high

    @property
    def known(self) -> Flags:
        return self.observation.known

    @property
    def measured(self) -> Flags:
        return self.observation.measured

    @property
    def exact(self) -> Flags:
        return self.observation.exact

    @property
    def known_errors(self) -> Floats:
        return self.observation.known_errors

    @property
    def estimates_error(self) -> bool:
        return ERROR in self.observation.parameters

    @property
    def has_outliers(self) -> bool:
        return OUTLIER_FRACTION in self.observation.parameters

    @property
    def mean_branch_length(self) -> float:
        """The mean of the positive branch lengths."""
        return float(self.tree.length[self.tree.length > 0].mean())

    @property
    def columns(self) -> Floats:
        """The predictor matrix, with one row for each predictor. It has no rows without `predictors`."""
        return np.empty((0, len(self.tree))) if self.predictors is None else self.predictors.columns

    def with_intervals(self, low: Floats, high: Floats) -> Data:
        return replace(self, observation=self.observation.with_intervals(low, high))

    def with_errors(self, errors: Floats) -> Data:
        """Return a copy with the known standard errors `errors` and no estimated error."""
        return replace(self, observation=self.observation.with_errors(errors))

    @property
    def is_contradictory(self) -> bool:
        """Whether error-free observations at zero distance conflict with each other or with the intercept."""
        if self.predictors is not None and self.observed_root is not None:
            return True
        error_free = self.exact | self.observation.ranged
        max_low, min_high = np.full(len(self.tree), -np.inf), np.full(len(self.tree), np.inf)
        np.maximum.at(max_low, self.tree.anchor[error_free], self.low[error_free])
        np.minimum.at(min_high, self.tree.anchor[error_free], self.high[error_free])
        return bool((max_low > min_high).any())

    @cached_property
    def measurement_count(self) -> int:
        """The number of measurements. One exact value repeated at one point of the tree counts once."""
        return int((self.measured & ~self.exact).sum()) + len(np.unique(self.tree.anchor[self.exact]))

    @cached_property
    def ties(self) -> Ties:
        """The ties among the measurements that have no known error."""
        recorded = self.low if self.predictors is None else np.where(self.known, self.predictors.response, np.nan)
        return find_ties(self.tree, recorded, self.measured & (self.known_errors == 0))

    @cached_property
    def observed_root(self) -> float | None:
        """The root's value if it is observed exactly and there is no stem, in which case it is not estimated."""
        root_values = self.low[self.exact & (self.tree.anchor == 0)]
        return float(root_values[0]) if len(root_values) and not self.tree.length[0] else None

    def select_nodes(self, keep_mask: Flags) -> Data:
        """Return a copy with only the observations of the nodes in `keep_mask`."""
        low, high = np.where(keep_mask, self.low, np.nan), np.where(keep_mask, self.high, np.nan)
        phases = {node: states for node, states in self.phases.items() if keep_mask[node]}
        driver = self.driver and self.driver._replace(data=self.driver.data.select_nodes(keep_mask))
        return replace(self.with_intervals(low, high), phases=phases, driver=driver)

    def drop_observations(self, tree: FlatTree, root: RootOption) -> Data:
        """Return data on `tree` with the same grid and driver, but no observations."""
        empty_observation = self.observation.create_empty(len(tree))
        return replace(self, tree=tree, observation=empty_observation, phases={}, root=root, predictors=None)


class DriverData(NamedTuple):
    """A driver's data. `scale` is that of the real data, even when `data` is simulated."""

    data: Data
    scale: DriverScale


def build_driver_data(data: Data) -> DriverData:
    """Compute the driver's scale. Range endpoints are used only with fewer than two distinct measurements."""
    values = data.low[data.measured]
    if len(np.unique(values)) < 2:
        values = np.concatenate([data.low[data.known], data.high[data.known]])
    scale = DriverScale(data.grid.centres, float(values.mean()), float(values.min()), float(values.max()))
    return DriverData(data, scale)
