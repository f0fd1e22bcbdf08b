"""Conversion of `Records` to `Data`, with every check whose message names taxa."""

from itertools import chain

import numpy as np

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import TraitError
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.chain.grid import Grid

from .arrays import Data, Predictors
from .discrete import FAMILIES
from .observation import OBSERVATION_BY_SUFFIX, EstimatedError, Observation
from .options import Options
from .records import Records
from .transforms import get_transform

# Squared spans and errors must not overflow, and adjacent levels must be distinct floats.
_MAX_MAGNITUDE = 1e60
_MIN_RELATIVE_SPAN = 1e-11


def _format_interval(ends: tuple[float, float]) -> str:
    return f"{ends[0]:.12g}" if ends[0] == ends[1] else f"({ends[0]:.12g}, {ends[1]:.12g})"


def require_variation(records: Records) -> None:
    """Raise `TraitError` if the trait has fewer than two distinct values, so that no rate can be estimated."""
    if len(records.values) < 2:
        raise TraitError(
            f"The trait {records.name!r} has fewer than two values on the tree ({len(records.values)}). "
            "Check the column and the names."
        )
    first = next(iter(records.values.values()))
    if all(value == first for value in records.values.values()):
        raise TraitError(
            f"The trait {records.name!r} is constant: every value is {_format_interval(first)}. Use another."
        )


def _create_conflict_error(source: SourceTree, first: int, second: int, difference: str, remedy: str) -> TraitError:
    return TraitError(
        f"{source.describe_node(first)} and {source.describe_node(second)} are at zero distance on the tree but have "
        f"different {difference}. {remedy}, or give their branches a length."
    )


def _require_overlapping_values(source: SourceTree, records: Records, data: Data) -> None:
    """Require overlapping observations for nodes at zero distance, which share one state."""
    anchor = data.tree.anchor
    shared = np.bincount(anchor)[anchor] > 1
    without_error = data.exact | data.observation.ranged
    max_low_node: dict[int, int] = {}
    min_high_node: dict[int, int] = {}
    for node in np.flatnonzero(shared & without_error).tolist():
        point = anchor[node]
        max_low_node[point] = max(max_low_node.get(point, node), node, key=lambda n: data.low[n])
        min_high_node[point] = min(min_high_node.get(point, node), node, key=lambda n: data.high[n])
        if data.low[max_low_node[point]] > data.high[min_high_node[point]]:
            first, second = sorted((max_low_node[point], min_high_node[point]))
            values = f"values, {_format_interval(records.values[first])} and {_format_interval(records.values[second])}"
            if data.predictors is not None:
                values = "values of the response or the predictors"
            remedy = "Allow for measurement error with se (a number, or 'estimate') or a model with '+noise'"
            raise _create_conflict_error(source, first, second, values, remedy)


def _require_overlapping_phases(source: SourceTree, data: Data) -> None:
    possible: dict[int, tuple[int, frozenset[str]]] = {}
    for node, phases in data.phases.items():
        point = data.tree.anchor[node]
        first, intersection = possible.get(point, (node, phases))
        if not intersection & phases:
            raise _create_conflict_error(source, first, node, "states", "Allow both states for them")
        possible[point] = first, intersection & phases


def _require_valid_values(source: SourceTree, records: Records, is_valid: Flags, reason: str, remedy: str) -> None:
    """Raise `TraitError` for the first false entry of `is_valid`, which parallels `records.values`."""
    if is_valid.all():
        return
    node = list(records.values)[int(np.argmin(is_valid))]
    other_count = int((~is_valid).sum()) - 1
    suffix = f" (so do {other_count} more)" if other_count else ""
    raise TraitError(
        f"{source.describe_node(node)} has the value {_format_interval(records.values[node])}, which "
        f"{reason}{suffix}{remedy}"
    )


def _require_in_domain(source: SourceTree, records: Records, options: Options, intervals: Floats) -> None:
    transform = get_transform(options.transform)
    remedy = f": values must be {transform.domain}. Correct it, write NA, or choose another transform."
    allowed = transform.is_in_domain(intervals[:, 0]) & transform.is_in_domain(intervals[:, 1])
    _require_valid_values(source, records, allowed, f"fails under {options.transform}", remedy)
    if isinstance(options.bounds, tuple) and not options.exact:
        lower, upper = options.bounds
        inside = (lower <= intervals[:, 0]) & (intervals[:, 1] <= upper)
        remedy = ". Widen the bounds; they are in the trait's own units."
        reason = f"lies outside the bounds {_format_interval(options.bounds)}"
        _require_valid_values(source, records, inside, reason, remedy)


def _transform_errors(source: SourceTree, records: Records, options: Options, intervals: Floats) -> Floats:
    """Compute each node's standard error on the transformed scale, by the delta method."""
    se = np.zeros(len(source.nodes))
    if not records.errors:
        return se
    nodes = list(records.values)
    raw_errors = np.array([records.errors.get(node, 0.0) for node in nodes])
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        derivatives = get_transform(options.transform).derivative(intervals[:, 0])
        se[nodes] = np.where(raw_errors > 0, raw_errors * derivatives, 0.0)
    reason, remedy = "has no finite error on the transformed scale", ". Give it as a range, or set its se to 0."
    _require_valid_values(source, records, se[nodes] < _MAX_MAGNITUDE, reason, remedy)
    return se


def _build_observation(records: Records, low: Floats, high: Floats, errors: Floats) -> Observation:
    if records.family:
        responses = np.full(len(low), np.nan)
        responses[list(records.responses)] = list(records.responses.values())
        return FAMILIES[records.family](low, high, errors, responses)
    if records.suffix:
        return OBSERVATION_BY_SUFFIX[records.suffix](low, high, errors)
    return (EstimatedError if records.errors is None else Observation)(low, high, errors)


def _build_grid(records: Records, options: Options, low: Floats, high: Floats) -> Grid:
    if isinstance(options.bounds, tuple):
        lower, upper = get_transform(options.transform).forward(np.array(options.bounds))
    else:
        require_variation(records)
        lower, upper = np.nanmin(low), np.nanmax(high)
        margin = 0.0 if options.bounds == "observed" else (upper - lower) / 2
        lower, upper = lower - margin, upper + margin
    span = upper - lower
    is_representable = 1 / _MAX_MAGNITUDE < span < _MAX_MAGNITUDE and span > _MIN_RELATIVE_SPAN * abs(upper)
    if lower < upper and not is_representable:
        raise TraitError(
            f"The trait {records.name!r} spans {lower:.17g} to {upper:.17g}, too wide or too narrow to compute with. "
            "Rescale it, or subtract its mean."
        )
    return Grid(float(lower), float(upper), options.grid_level_count)


def _require_free_intercept(source: SourceTree, data: Data) -> None:
    if data.predictors is not None and data.observed_root is not None:
        node = int(np.flatnonzero(data.exact & (data.tree.anchor == 0))[0])
        raise TraitError(
            f"{source.describe_node(node)} lies at the root, so the line would have to pass through it exactly. Give "
            "it an se, use a model with '+noise', or give its branch a length."
        )


def prepare_data(source: SourceTree, records: Records, options: Options, predictors: Predictors | None = None) -> Data:
    tree, transform = source.flatten_and_warn(options.stem), get_transform(options.transform)
    intervals = np.fromiter(chain.from_iterable(records.values.values()), float).reshape(-1, 2)
    _require_in_domain(source, records, options, intervals)
    nodes = np.fromiter(records.values, int)
    low, high = np.full((2, len(tree)), np.nan)
    low[nodes], high[nodes] = transform.forward(intervals).T
    se = _transform_errors(source, records, options, intervals)
    root = options.root
    if isinstance(root, tuple):
        root = float(transform.forward(root[0])), float(transform.forward(root[1]))
    grid = _build_grid(records, options, low, high)
    observation = _build_observation(records, low, high, se)
    is_estimated = options.bounds == "observed"
    data = Data(tree, observation, records.phases, grid, root, is_estimated, predictors, switching=records.switching)
    _require_overlapping_values(source, records, data)
    _require_overlapping_phases(source, data)
    _require_free_intercept(source, data)
    return data
