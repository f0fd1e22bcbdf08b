"""A library-independent view of the user's tree, read without recursion or mutation, and warnings about it."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import cast

import numpy as np

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.errors import TreeError, warn
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.input_types import Node, Tree

from ..formats.tree_record import TreeRecord, reject_network
from ..text.comments import NUMBER, Annotations, to_json_value
from ..text.names import NameIndex

_CLOCK_RATE = re.compile(r"clock[._ ]?rate", re.IGNORECASE)
_UNROOTED_CHILD_COUNT = 3


def warn_if_unrooted(tree: TreeRecord) -> None:
    if tree.rooted is False:
        warn("The tree is marked as unrooted ([&U]); it is used rooted as drawn. Root it yourself if that is wrong.")
    elif tree.rooted is None and tree.parent.count(0) == _UNROOTED_CHILD_COUNT:
        warn(
            "The root has three children and the tree is not marked as rooted, which usually means an unrooted tree. "
            "It is fitted as drawn. Root it, or if this root is right, put [&R] before the tree."
        )


def warn_if_clock_rate(annotations: Annotations) -> None:
    """Warn if `annotations` hold a clock rate other than 1: MrBayes writes clock tree lengths in substitutions."""
    for name, value in annotations:
        if not _CLOCK_RATE.fullmatch(str(name)) or not NUMBER.fullmatch(str(value)):
            continue
        rate = float(str(value))
        if rate != 1:
            warn(
                f"The tree carries a clock rate ({name}={rate:g}), so its lengths may be substitutions and "
                "not time. Rates are per unit of the lengths as written. For rates per unit of time, divide the "
                "lengths by the clock rate."
            )
            return


# A negative length within this fraction of the longest branch is rounding, from subtracting two ages.
_NEGATIVE_LENGTH_TOLERANCE = 1e-8
# Bounds on the longest branch, so that squaring it and dividing by it cannot overflow.
_MIN_LENGTH_SCALE = 1e-100
_MAX_LENGTH_SCALE = 1e100


def flatten_preorder[NodeT: Node](
    root: NodeT,
    get_children: Callable[[NodeT], Sequence[NodeT]],
    get_length: Callable[[NodeT], object],
    get_label: Callable[[NodeT], str | None],
) -> tuple[list[NodeT], TreeRecord]:
    """Return a library's nodes in preorder, and their record. `SourceTree.to_flat_tree` validates the lengths later.

    The record has no annotations or PhyloXML elements: they stay on the nodes until `SourceTree.to_record`.
    """
    nodes: list[NodeT] = []
    shape = TreeRecord()
    parents = shape.parent
    stack = [(root, -1)]
    while stack:
        node, parent = stack.pop()
        parents.append(parent)
        if children := get_children(node):
            index = len(nodes)
            if index >= limits.MAX_TIPS:
                shape.check_size_limit()
            for child in children[::-1]:
                stack.append((child, index))  # Twice as fast as a comprehension for two children.
        nodes.append(node)
    shape.length = cast("list[float | None]", list(map(get_length, nodes)))
    shape.label = list(map(get_label, nodes))
    shape.spelling = list(shape.label)
    return nodes, shape


class SourceTree(ABC):
    """The nodes in preorder, with their labels and lengths at the time of construction."""

    def __init__(self, tree: Tree, nodes: Sequence[Node], shape: TreeRecord) -> None:
        self.original = tree
        self.nodes = nodes
        self.shape = shape
        self.labels = shape.label
        self.tips = shape.list_tips()
        limits.check_limit(len(self.tips), "MAX_TIPS", "The number of tips", "Use a subtree.")

    def _get_phyloxml(self, index: int | None) -> list[str]:
        """Return the PhyloXML elements of node `index`, or of the tree if it is None."""
        return []

    @abstractmethod
    def get_annotations(self, index: int | None) -> Annotations:
        """Return the current annotations of node `index`, or of the tree if it is None."""

    @abstractmethod
    def annotate(self, index: int | None, annotations: Annotations) -> None:
        """Set annotations on a node, or with None on the tree, replacing those of the same names."""

    def __getstate__(self) -> dict[str, object]:
        """Omit `index_of_node`, as the nodes of a copy have different ids."""
        return {name: value for name, value in vars(self).items() if name != "index_of_node"}

    def read_current(self) -> SourceTree:
        """Wrap the user's tree again, including any in-place changes. A detached tree has no changes."""
        return self

    @cached_property
    def display_labels(self) -> list[str | None]:
        """The labels for output, in their original spelling. `labels` are the library's, for matching."""
        return self.shape.get_display_labels()

    @cached_property
    def index_of_node(self) -> dict[int, int]:
        """The index of each node, by the `id` of its object."""
        return {id(node): index for index, node in enumerate(self.nodes)}

    @cached_property
    def tip_names(self) -> NameIndex:
        labels = self.labels
        return NameIndex((label, index) for index in self.tips if (label := labels[index]))

    @cached_property
    def names(self) -> tuple[NameIndex, NameIndex]:
        """The labels of the tips, and those of the internal nodes."""
        tips, labels = set(self.tips), self.labels
        internal_names = NameIndex((label, index) for index, label in enumerate(labels) if label and index not in tips)
        return self.tip_names, internal_names

    def get_node_label(self, index: int) -> str | None:
        """Return the label of node `index`, unless it is a tip name."""
        return None if self.shape.is_tip(index) else self.display_labels[index]

    def describe_node(self, index: int) -> str:
        """Describe node `index` so that the user can locate it."""
        if self.shape.is_tip(index):
            label = self.display_labels[index]
            return repr(label) if label else f"unnamed tip {self.tips.index(index) + 1}"
        end = next((i for i in range(index + 1, len(self.nodes)) if self.shape.parent[i] < index), len(self.nodes))
        first = next(i for i in range(index, end) if self.shape.is_tip(i))
        label_suffix = f" ({self.display_labels[index]!r})" if self.labels[index] else ""
        if first == end - 1:
            return f"an ancestor of {self.describe_node(first)}{label_suffix}"
        return f"the ancestor of {self.describe_node(first)} and {self.describe_node(end - 1)}{label_suffix}"

    def flatten_and_warn(self, stem: float) -> FlatTree:
        """Convert to a `FlatTree`, rejecting networks and warning about an unrooted tree or a clock rate."""
        reject_network(self.shape, "The input")
        flat = self.to_flat_tree(stem)
        warn_if_unrooted(self.shape)
        warn_if_clock_rate(self.get_annotations(None) + self.get_annotations(0))
        return flat

    def to_flat_tree(self, stem: float = 0.0) -> FlatTree:
        """Validate `stem` and the branch lengths, and convert to a `FlatTree`."""
        if not isinstance(stem, Real) or not 0 <= stem < math.inf:
            raise TreeError(f"stem is {stem!r}; it must be a finite time that is not negative.")
        raw_lengths = self.shape.length[1:]
        if not all(issubclass(kind, Real) for kind in set(map(type, raw_lengths))):
            raw_lengths = [length if isinstance(length, Real) else math.nan for length in raw_lengths]
        lengths = np.array([stem, *raw_lengths], dtype=float)
        finite = np.isfinite(lengths)
        usable = finite & (lengths >= -_NEGATIVE_LENGTH_TOLERANCE * lengths[1:].max(initial=0.0, where=finite[1:]))
        if not usable.all():
            index = int(usable.argmin())
            length = self.shape.length[index]
            description = "no length" if length is None else f"the length {length!r}"
            raise TreeError(
                f"The branch to {self.describe_node(index)} has {description}. Give every branch a finite length of 0 "
                "or more."
            )
        lengths = lengths.clip(min=0)
        if not lengths[1:].any():
            raise TreeError("The tree has no branch of positive length. Use a tree with branch lengths.")
        if not _MIN_LENGTH_SCALE < lengths.max() < _MAX_LENGTH_SCALE:
            raise TreeError(f"The longest branch has the length {lengths.max():g}. Rescale the tree to ordinary units.")
        return FlatTree(np.array(self.shape.parent), lengths)

    def to_record(self) -> TreeRecord:
        """Return a copy with the current annotations as JSON values."""

        def convert_annotations(index: int | None) -> Annotations:
            return [(str(name), to_json_value(value)) for name, value in self.get_annotations(index)]

        shape = self.shape
        lengths: list[float | None] = [
            float(length) if isinstance(length, Real) and math.isfinite(length) else None for length in shape.length
        ]
        annotations = [convert_annotations(index) for index in range(len(self.nodes))]
        return replace(
            shape,
            length=lengths,
            annotations=annotations,
            tree_annotations=convert_annotations(None),
            phyloxml=[self._get_phyloxml(index) for index in range(len(self.nodes))],
            tree_phyloxml=self._get_phyloxml(None),
        )
