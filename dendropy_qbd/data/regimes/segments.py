"""Building a validated `Painting` from named segments, and mapping it to a reordered copy of its tree."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import TreeError, format_items
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.io.formats.simmap import Segments
from dendropy_qbd.io.text.names import normalize_name, to_name
from dendropy_qbd.io.trees.matching import map_nodes
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.painting import Painting

# Length differences below this fraction of the tree's height are attributed to rounding in a file.
_LENGTH_TOLERANCE = 1e-4


def get_length_tolerance(flat: FlatTree) -> float:
    return _LENGTH_TOLERANCE * float(flat.depth.max())


def validate_regime_name(value: object) -> str:
    name = to_name(value)
    if value is None or not name.strip():
        raise TreeError(f"{value!r} cannot name a regime. Give each regime a name.")
    return name


def infer_root_regime(painting: Painting, parent: Sequence[int]) -> int:
    """Return the regime in which most of the root's branches begin. Ties go to the greater total length."""
    children = np.flatnonzero(np.array(parent) == 0)
    counts = Counter(painting.regime[painting.offsets[children]].tolist())
    return max(sorted(counts), key=lambda regime: (counts[regime], painting.time[regime]))


def rescale_segments(painting: Painting, source: SourceTree, flat: FlatTree, remedy: str) -> Painting:
    """Rescale the segments to sum to the branch lengths of `flat`, which removes rounding error."""
    painted = painting.branch_length
    difference = np.abs(painted - flat.length)
    if difference.max() > get_length_tolerance(flat):
        node = int(difference.argmax())
        raise TreeError(
            f"The segments on the branch to {source.describe_node(node)} add up to {painted[node]:.8g}, but its length "
            f"is {flat.length[node]:.8g}. {remedy}"
        )
    scale = np.divide(flat.length, painted, out=np.zeros(len(flat)), where=painted > 0)
    length = painting.length * scale[painting.node]
    rounded_away = np.flatnonzero(painted[1:] == 0) + 1
    length[painting.offsets[rounded_away]] = flat.length[rounded_away]
    return replace(painting, length=length)


def build_painting(
    source: SourceTree, branches: Sequence[Segments], names: Sequence[str], root_regime: str | None = None
) -> Painting:
    """Build a `Painting` from each node's segments, ordered from parent to child. Each of `names` needs some length."""
    index_by_name = {name: index for index, name in enumerate(names)}
    painting = Painting(
        names=tuple(names),
        offsets=np.cumsum([0, *map(len, branches)]),
        regime=np.array([index_by_name[name] for branch in branches for name, _ in branch]),
        length=np.array([length for branch in branches for _, length in branch], dtype=float),
        root_regime=0,
    )
    if empty := [name for name, time in zip(names, painting.time, strict=True) if time == 0]:
        raise TreeError(
            f"The regime {format_items(empty)} has no length on the tree, so its parameters cannot be estimated. "
            "Paint part of a branch with it, or leave it out."
        )
    root = infer_root_regime(painting, source.shape.parent) if root_regime is None else index_by_name[root_regime]
    return replace(painting, root_regime=root)


_REMEDY = "Make the regimes from the tree that you fit, after any pruning, rooting or rescaling."


def _find_missing_tips(tree: SourceTree, other: SourceTree) -> list[str]:
    known = {normalize_name(tree.labels[tip] or "") for tip in tree.tips}
    labels = (other.display_labels[tip] for tip in other.tips)
    return [label for label in labels if label and normalize_name(label) not in known]


def _create_mismatch_error(painted: SourceTree, target: SourceTree) -> TreeError:
    if extra := _find_missing_tips(painted, target):
        difference = f"which lacks {format_items(extra)}"
    elif extra := _find_missing_tips(target, painted):
        difference = f"which also has {format_items(extra)}"
    else:
        difference = "which has the same tips in other clades"
    return TreeError(f"The regimes were painted on another tree, {difference}. {_REMEDY}")


def _map_node_indices(painted: SourceTree, target: SourceTree) -> Ints:
    """Return the index in `painted` of each node of `target`."""
    has_unique_tips = len(painted.tip_names.exact) == len(painted.tips)
    if has_unique_tips and painted.shape.parent == target.shape.parent and painted.labels == target.labels:
        return np.arange(len(target.nodes))
    try:
        source_index = np.array(map_nodes(painted, target))
    except TreeError:
        raise _create_mismatch_error(painted, target) from None
    parents = np.array(painted.shape.parent)[source_index[1:]]
    if len(source_index) != len(painted.nodes) or not np.array_equal(parents, source_index[target.shape.parent[1:]]):
        raise _create_mismatch_error(painted, target)
    return source_index


def map_painting(painting: Painting, painted: SourceTree, target: SourceTree) -> Painting:
    """Return `painting` in the preorder of `target`, rescaled to its branch lengths."""
    source_index = _map_node_indices(painted, target)
    counts = np.diff(painting.offsets)[source_index]
    first = np.concatenate([[0], np.cumsum(counts)])
    segments = np.arange(first[-1]) + np.repeat(painting.offsets[source_index] - first[:-1], counts)
    reordered = replace(painting, offsets=first, regime=painting.regime[segments], length=painting.length[segments])
    return rescale_segments(reordered, target, target.to_flat_tree(), _REMEDY)
