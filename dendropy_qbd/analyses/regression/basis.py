"""A basis of the design matrix for optimization: orthogonal on the tree, and scaled to the residuals."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import build_measured_tree, find_common_ancestor, get_measured_height
from dendropy_qbd.data.arrays import Predictors
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.likelihood.gaussian.brownian import compute_r_factor
from dendropy_qbd.models.driven import SLOPE

# Relative to the standard deviation at the tips. It keeps a very short branch from dominating the pilot.
_PILOT_NOISE = 0.1
_EXACT_FIT_TOLERANCE = 1e-9  # Relative to the range of the response.


def _order_constant_first(design: Design) -> tuple[Floats, list[int]]:
    """Return one column of coefficients per direction, constant first, and the design column that each replaces."""
    column_count, constant = design.matrix.shape[1], design.intercept_direction
    if constant is None:
        return np.eye(column_count), list(range(column_count))
    replaced_index = int(np.flatnonzero(constant)[0])
    other_indices = [index for index in range(column_count) if index != replaced_index]
    return np.column_stack([constant, np.eye(column_count)[:, other_indices]]), [replaced_index, *other_indices]


class Basis:
    """The coefficients are `pilot + directions @ slopes`. `nodes` are those of the design's used rows.

    The pilot is least squares under Brownian motion with a little noise. If the design holds a constant, the first
    direction is that.
    """

    def __init__(self, design: Design, tree: FlatTree, nodes: Ints) -> None:
        self.design, self.nodes, self._node_count = design, nodes, len(tree)
        ordered, self._column_indices = _order_constant_first(design)
        values = self._map_to_nodes(np.vstack([design.net_response, (design.matrix @ ordered).T]))
        is_measured = ~np.isnan(values[0])
        tree = build_measured_tree(tree, is_measured, find_common_ancestor(tree, is_measured))
        relative_lengths = tree.length / get_measured_height(tree)
        r_factor = compute_r_factor(tree, np.roll(values, -1, axis=0), relative_lengths, _PILOT_NOISE)
        # QR takes each row's sign from a contrast that may be 0 up to rounding. The start points depend on the sign.
        r_factor *= np.copysign(1.0, r_factor.diagonal())[:, None]
        unit_directions = ordered @ np.linalg.inv(r_factor[:-1, :-1])
        self.pilot: Floats = unit_directions @ r_factor[:-1, -1]
        self.directions: Floats = unit_directions * abs(r_factor[-1, -1])
        if np.ptp(self.compute_residuals(self.pilot)) <= _EXACT_FIT_TOLERANCE * np.ptp(design.net_response):
            raise TraitError(
                f"The predictors give {design.formula.response.text} exactly, so nothing is left to evolve. Check that "
                "the response was not computed from them."
            )

    def _map_to_nodes(self, rows: Floats) -> Floats:
        node_values = np.full((*rows.shape[:-1], self._node_count), np.nan)
        node_values[..., self.nodes] = rows
        return node_values

    def compute_residuals(self, coefficients: Floats) -> Floats:
        """Compute the residuals of the used rows. Unlike a matrix product, this gives equal rows exactly equal sums."""
        return self.design.net_response - (self.design.matrix * coefficients).sum(axis=1)

    def to_observations(self, coefficients: Floats) -> dict[int, tuple[float, float]]:
        """Return the residuals in the format of `Records.values`."""
        pairs = zip(self.nodes.tolist(), self.compute_residuals(coefficients).tolist(), strict=True)
        return {node: (value, value) for node, value in sorted(pairs)}

    @cached_property
    def predictors(self) -> Predictors:
        """The predictors, with one column per direction."""
        names = self.design.formula.names
        slopes = tuple(replace(SLOPE, name=f"slope of {names[index]}") for index in self._column_indices)
        columns = self._map_to_nodes((self.design.matrix @ self.directions).T)
        return Predictors(slopes, columns, self._map_to_nodes(self.design.net_response))

    @property
    def nonconstant_slice(self) -> slice:
        """The directions that the root or the optimum does not represent."""
        return slice(int(self.design.intercept_direction is not None), None)

    @property
    def free_predictors(self) -> Predictors:
        slopes, columns, response = self.predictors
        return Predictors(slopes[self.nonconstant_slice], columns[self.nonconstant_slice], response)
