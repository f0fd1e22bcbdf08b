"""Matching of nodes between reordered copies of a tree, and detection of in-place changes after fitting."""

import math
from collections import Counter
from hashlib import blake2b
from numbers import Real

from dendropy_qbd._utils.errors import TreeError

from ..text.names import normalize_name
from .source import SourceTree

_LENGTH_TOLERANCE = 1e-12


def _describe_topology_change(fitted: SourceTree, current: SourceTree, origins: list[int | None]) -> str | None:
    retained = set(origins)
    if lost := [tip for tip in fitted.tips if tip not in retained]:
        return f"pruned: it has lost {len(lost)} tip(s), first {fitted.describe_node(lost[0])}"
    if gained := [tip for tip in current.tips if origins[tip] is None]:
        return f"extended: it has gained {len(gained)} tip(s), first {current.describe_node(gained[0])}"
    if origins[0] != 0:
        return "rerooted"
    for node, origin in enumerate(origins[1:], start=1):
        if origin is None or origins[current.shape.parent[node]] != fitted.shape.parent[origin]:
            return f"rerooted or rearranged: {current.describe_node(node)} has a different parent"
    return None


def _is_same_length(old: object, new: object) -> bool:
    return isinstance(old, Real) and isinstance(new, Real) and math.isclose(old, new, rel_tol=_LENGTH_TOLERANCE)


def _describe_branch_change(fitted: SourceTree, current: SourceTree, origins: list[int]) -> str | None:
    tip_by_label = {fitted.labels[tip]: tip for tip in fitted.tips}
    for node, origin in enumerate(origins[1:], start=1):
        before, after = fitted.shape.length[origin], current.shape.length[node]
        if not _is_same_length(before, after):
            return f"rescaled: the branch to {current.describe_node(node)} had the length {before}, and now has {after}"
        # A new label is harmless, but the label of another tip would imply that tip's value.
        label = current.labels[node]
        if current.shape.is_tip(node) and label != fitted.labels[origin] and label in tip_by_label:
            return f"rearranged: {current.describe_node(node)} has replaced {fitted.describe_node(origin)}"
    return None


def describe_tree_change(fitted: SourceTree, current: SourceTree) -> str | None:
    """Describe how `current` differs from `fitted`, or return None. Reordered children and renamed tips are ignored."""
    origins = [fitted.index_of_node.get(id(node)) for node in current.nodes]
    if change := _describe_topology_change(fitted, current, origins):
        return change
    return _describe_branch_change(fitted, current, [origin for origin in origins if origin is not None])


def require_unchanged_tree(fitted: SourceTree) -> SourceTree:
    """Return the current state of the user's tree, or raise a `TreeError` if it changed since fitting."""
    current = fitted.read_current()
    if change := describe_tree_change(fitted, current):
        raise TreeError(
            f"Since the model was made, the tree has been {change}. The estimates do not belong to this tree. "
            "Fit the model again, or change only a copy of the tree."
        )
    return current


_HASH_BYTES = 16


def compute_clade_hashes(tree: SourceTree, exact: bool = False) -> list[int]:
    """Hash the tip set of each node, as the sum of its tips' hashes. Names are normalized unless `exact`."""
    sums = [0] * len(tree.nodes)
    for tip in tree.tips:
        label = tree.labels[tip] or ""
        name = label if exact else normalize_name(label)
        sums[tip] = int.from_bytes(blake2b(name.encode(), digest_size=_HASH_BYTES).digest())
    for node in range(len(sums) - 1, 0, -1):
        sums[tree.shape.parent[node]] += sums[node]
    return sums


def _compute_clade_keys(tree: SourceTree, exact: bool) -> list[tuple[int, int]]:
    """Compute a key per node: a hash of its tip set, and its rank among the nodes with the same set."""
    seen: Counter[int] = Counter()
    keys = []
    for total in compute_clade_hashes(tree, exact):
        keys.append((total, seen[total]))
        seen[total] += 1
    return keys


def map_nodes(reference: SourceTree, target: SourceTree) -> list[int]:
    """Return the index in `reference` of each node of `target`."""
    identity_matches = [reference.index_of_node.get(id(node), -1) for node in target.nodes]
    if -1 not in identity_matches:
        return identity_matches
    for exact in (True, False):
        index_by_key = {key: index for index, key in enumerate(_compute_clade_keys(reference, exact))}
        matches = [index_by_key.get(key, -1) for key in _compute_clade_keys(target, exact)]
        if -1 not in matches:
            return matches
    unmatched = max(index for index, match in enumerate(matches) if match < 0)
    raise TreeError(
        f"This is not the tree that was fitted: {target.describe_node(unmatched)} is not in that one. Fit the model to "
        "this tree."
    )
