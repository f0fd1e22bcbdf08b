"""Regimes stored in a tree: as SIMMAP segments, as node labels or annotations, or as BEAST's jump histories.

A jump history is `{{age, from, to}, …}` on a branch, optionally with a site number before each age.
"""

from typing import NamedTuple

import numpy as np

from dendropy_qbd._utils.arrays import Ints
from dendropy_qbd._utils.errors import TreeError, format_choices, format_items, warn
from dendropy_qbd._utils.input_types import Observed
from dendropy_qbd.io.formats.simmap import SEGMENTS, SEGMENTS_1_5, Segments, parse_segment_annotation
from dendropy_qbd.io.tables.observations import read_observations
from dendropy_qbd.io.text.comments import NUMBER, parse_comment
from dendropy_qbd.io.text.names import to_name
from dendropy_qbd.io.text.states import read_states, split_states
from dendropy_qbd.io.text.values import is_missing
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.painting import Painting

from .segments import build_painting, get_length_tolerance, rescale_segments


class Jump(NamedTuple):
    age: float
    before: str
    after: str
    site: tuple[str, ...]


def parse_jumps(value: object) -> list[Jump] | None:
    """Parse a jump history, oldest first. Return None if `value` is not one."""
    if isinstance(value, str) and value.startswith("{"):  # As XML and DendroPy's own reader leave it.
        value = parse_comment(f"&history={value}")[0][1]
    if value is None or value in ([], [""]):
        return []
    if not isinstance(value, list | tuple):
        return None
    jumps = []
    for entry in value if isinstance(value[0], list | tuple) else [value]:
        if not isinstance(entry, list | tuple) or len(entry) not in (3, 4):
            return None
        *site, age, before, after = (to_name(item).strip() for item in entry)
        if not NUMBER.fullmatch(age):
            return None
        jumps.append(Jump(float(age), before, after, tuple(site)))
    return sorted(jumps, key=lambda jump: -jump.age)


def paint_jumps(source: SourceTree, histories: list[list[Jump]], name: str) -> Painting:
    """Paint jump histories, with ages before the latest tip. A branch without a jump keeps its parent's regime."""
    flat = source.to_flat_tree()
    ages, tolerance = (flat.depth.max() - flat.depth).tolist(), get_length_tolerance(flat)
    all_jumps = [jump for history in histories[1:] for jump in history]
    if len({jump.site for jump in all_jumps}) > 1:
        raise TreeError(f"{name!r} contains the jumps of several sites. Log the history of one character alone.")
    node_regimes = [all_jumps[0].before]
    branches: list[Segments] = [[]]
    for node in range(1, len(flat)):
        parent = source.shape.parent[node]
        regime, start_age, segments = node_regimes[parent], ages[parent], []
        for jump in histories[node]:
            if jump.before != regime or not ages[node] - tolerance <= jump.age <= ages[parent] + tolerance:
                raise TreeError(
                    f"The jump from {jump.before!r} at the age {jump.age:g} does not fit the branch to "
                    f"{source.describe_node(node)}, which is in {regime!r} and runs from {ages[parent]:g} to "
                    f"{ages[node]:g}. Use the tree as it was logged, without pruning or rescaling."
                )
            age = min(max(jump.age, ages[node]), start_age)
            segments.append((regime, start_age - age))
            regime, start_age = jump.after, age
        branches.append([*segments, (regime, start_age - ages[node])])
        node_regimes.append(regime)
    return build_painting(source, branches, sorted(_collect_regime_names(branches)), node_regimes[0])


LABEL = "label"


def _collect_regime_names(branches: list[Segments]) -> set[str]:
    return {name for branch in branches for name, _ in branch}


def _count_continuous_branches(parent: Ints, start: Ints, end: Ints) -> int:
    """Count the branches that start in their parent's end regime or, at the root, in the majority regime."""
    inner = parent > 0
    return int((start[inner] == end[parent[inner] - 1]).sum() + np.bincount(start[~inner]).max())


def _warn_if_reversed(painting: Painting, source: SourceTree) -> None:
    """Warn if the regimes are continuous at more nodes when reversed, which suggests the opposite segment order."""
    parent = np.array(source.shape.parent[1:])
    start, end = painting.regime[painting.offsets[1:-1]], painting.regime[painting.offsets[2:] - 1]
    if _count_continuous_branches(parent, end, start) > _count_continuous_branches(parent, start, end):
        warn(
            "The segments were read from the end of each branch to its start, but they are continuous at more nodes in "
            'the other order. If the map is from phytools, write it again with map.order="right-to-left".'
        )


def paint_segments(source: SourceTree) -> Painting:
    flat = source.to_flat_tree()
    node_annotations = [dict(source.get_annotations(node)) for node in range(len(flat))]
    values = [entries.get(SEGMENTS, entries.get(SEGMENTS_1_5)) for entries in node_annotations]
    if all(value is None for value in values[1:]):
        raise TreeError(
            "The tree has no SIMMAP segments. Read a SIMMAP file with read_tree, or name the annotation that holds "
            "the regimes, or 'label' for the labels of the nodes."
        )
    branches: list[Segments] = [[]]
    for node in range(1, len(flat)):
        if values[node] is None:
            raise TreeError(f"The branch to {source.describe_node(node)} is not painted. Give every branch a regime.")
        branch_length = None if SEGMENTS in node_annotations[node] else float(flat.length[node])
        try:
            branches.append(parse_segment_annotation(values[node], branch_length)[::-1])
        except ValueError as error:
            raise TreeError(
                f"A segment on the branch to {source.describe_node(node)} {error}. "
                "Give each a regime and a length of 0 or more."
            ) from None
    painting = build_painting(source, branches, sorted(_collect_regime_names(branches)))
    _warn_if_reversed(painting, source)
    return rescale_segments(painting, source, flat, "Correct the map, or repaint a pruned or rescaled tree.")


def _read_labels(source: SourceTree, has_tips: bool) -> list[object]:
    labels: list[object] = [source.get_node_label(node) for node in range(len(source.nodes))]
    if not any(labels):
        raise TreeError("The nodes of the tree have no labels. Label each with its regime, or name an annotation.")
    if not has_tips and not any(labels[tip] for tip in source.tips):
        warn(
            "The tips have only their names, so each takes its parent's regime. To set theirs, give tips= "
            "(--tip-regimes), or use an annotation."
        )
        for tip in source.tips:
            labels[tip] = labels[source.shape.parent[tip]]
    return labels


def _read_annotation(source: SourceTree, name: str) -> list[object]:
    node_annotations = [dict(source.get_annotations(node)) for node in range(len(source.nodes))]
    known = {key for entries in node_annotations for key in entries}
    if name not in known:
        raise TreeError(f"No node has the annotation {name!r}. {format_choices(name, [*sorted(known), LABEL])}")
    return [entries.get(name) for entries in node_annotations]


def _resolve_node_regimes(source: SourceTree, values: list[object], name: str) -> dict[int, str]:
    """Return the regime of each node. Only the root may lack one."""
    cells = {}
    for node, value in enumerate(values):
        if isinstance(value, list | tuple | set):
            raise TreeError(f"{name!r} of {source.describe_node(node)} is the list {value!r}. Give one regime.")
        if not is_missing(value):
            cells[node] = split_states(value)
        elif node:
            reason = f"has no {name!r}" if value is None else f"has the unknown {name!r} {value!r}"
            raise TreeError(
                f"The branch to {source.describe_node(node)} is not painted, as that node {reason}. Give every node a "
                "regime, or give the tips' states as phases= (--phases), which allows for unknown ones."
            )
    regimes = dict(zip(cells, read_states(cells.values(), repr(name)), strict=True))
    for node, states in regimes.items():
        if len(states) > 1:
            raise TreeError(
                f"{name!r} of {source.describe_node(node)} is {values[node]!r}, which could be any of "
                f"{format_items(sorted(states))}. Choose one, or give the tips' states as phases= (--phases), which "
                "weighs every history."
            )
    return {node: min(states) for node, states in regimes.items()}


def paint_nodes(source: SourceTree, name: str, tips: Observed | None) -> Painting:
    """Paint each branch with the regime of its child node, unless the annotation is a jump history."""
    lengths = source.to_flat_tree().length.tolist()
    values = _read_labels(source, has_tips=tips is not None) if name == LABEL else _read_annotation(source, name)
    histories = [jumps for value in values if (jumps := parse_jumps(value)) is not None]
    if len(histories) == len(values) and any(histories[1:]) and tips is None:
        return paint_jumps(source, histories, name)
    if tips is not None:
        tip_states = read_observations(source, tips, split_states, "tips", "tips", annotated_on=source.tips)
        for tip, states in tip_states.items():
            values[tip] = "|".join(states)
    regimes = _resolve_node_regimes(source, values, name)
    branches: list[Segments] = [[], *([(regimes[node], lengths[node])] for node in range(1, len(lengths)))]
    return build_painting(source, branches, sorted(set(regimes.values())), regimes.get(0))
