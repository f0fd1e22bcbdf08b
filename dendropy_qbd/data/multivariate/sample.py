"""Several traits on one tree, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import build_measured_tree, find_root_index, get_measured_height, get_root_index
from dendropy_qbd.models.painting import Painting


@dataclass(frozen=True, eq=False)
class Sample:
    """Each array has a row for each node. The values are on the transformed scale."""

    tree: FlatTree
    traits: tuple[str, ...]
    values: Floats
    """A column for each trait, NaN where it was not measured."""
    errors: Floats
    """The known standard errors, or 0."""
    predictors: Floats
    """A column for each coefficient but the intercept, so often none. They are finite wherever there is a value."""
    painting: Painting | None = None

    @cached_property
    def measured(self) -> Flags:
        """By node: whether it has any value."""
        return np.isnan(self.values).sum(axis=1) < len(self.traits)

    @property
    def species_count(self) -> int:
        return int(self.measured.sum())

    @property
    def value_count(self) -> int:
        """The number of observed values."""
        return int((~np.isnan(self.values)).sum())

    @property
    def is_complete_and_exact(self) -> bool:
        """Whether each species that has a value has them all, with no known errors."""
        return self.value_count == self.species_count * len(self.traits) and not self.errors[self.measured].any()

    @cached_property
    def height(self) -> float:
        return get_measured_height(self.tree)

    def get_root_regime_index(self, painting: Painting) -> int:
        """Return the regime of the node at which the process starts."""
        return int(painting.node_regimes[get_root_index(self.tree)])

    def restrict_to_measured(self) -> Sample:
        """Return the sample with the likelihood of the tree pruned to the measured nodes."""
        is_exact = np.asarray((~np.isnan(self.values) & (self.errors == 0)).any(axis=1))
        root_index = find_root_index(self.tree, self.measured, is_exact)
        return replace(self, tree=build_measured_tree(self.tree, self.measured, root_index))

    @cached_property
    def short_branch_length(self) -> float:
        """The median terminal branch length: the time scale on which noise at the tips matters."""
        lengths = self.tree.length[self.measured & (self.tree.length > 0)]
        return float(np.median(lengths)) if len(lengths) else self.height

    @cached_property
    def design(self) -> Floats:
        """The intercept, and then the predictors."""
        return np.column_stack([np.ones(len(self.tree)), self.predictors])
