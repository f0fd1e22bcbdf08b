"""The library-neutral tree that readers return, writers take and saved results store. It is never a network."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

import dendropy

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.errors import TreeError, format_items

from ..text.comments import Annotations

# DendroPy has no fields for these values, so they are set as attributes, which its copies preserve.
SPELLING_ATTRIBUTE = "qbd_spelling"
PHYLOXML_ATTRIBUTE = "qbd_phyloxml"
# The first tree-level annotation that the writers emit.
TREE_MARK = ("annotated_by", "dendropy_qbd")
_XSD_TYPES: dict[type, str] = {bool: "xsd:boolean", int: "xsd:integer", float: "xsd:double"}


@dataclass
class TreeRecord:
    """Nodes in preorder, the root first with parent -1."""

    parent: list[int] = field(default_factory=list)
    length: list[float | None] = field(default_factory=list)
    label: list[str | None] = field(default_factory=list)
    annotations: list[Annotations] = field(default_factory=list)
    name: str | None = None
    tree_annotations: Annotations = field(default_factory=list)
    rooted: bool | None = None
    # Bio.Phylo keeps an unquoted underscore, where DendroPy reads a space.
    bare_underscores: bool = False
    # Each label as its file spelt it, which is `Aus_bus` where the label is `Aus bus`. None where that is unknown.
    spelling: list[str | None] = field(default_factory=list)
    # The PhyloXML elements of each node and of the tree, such as a taxonomy, as XML.
    phyloxml: list[list[str]] = field(default_factory=list)
    tree_phyloxml: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        """Default `spelling` and `phyloxml`, which saved results of format 1 lack."""
        self.spelling = self.spelling or [None for _ in self.parent]
        self.phyloxml = self.phyloxml or [[] for _ in self.parent]

    def check_size_limit(self) -> None:
        """Raise a `LimitError` if the node count already implies more than `MAX_TIPS` tips."""
        if len(self.parent) > 2 * limits.MAX_TIPS:
            limits.check_limit((len(self.parent) + 1) // 2, "MAX_TIPS", "The number of tips so far", "Use a subtree.")

    def add_node(self, parent: int, length: float | None = None, label: str | None = None) -> int:
        """Append a node, and return its index."""
        self.check_size_limit()
        self.parent.append(parent)
        self.length.append(length)
        self.label.append(label)
        self.spelling.append(label)
        self.annotations.append([])
        self.phyloxml.append([])
        return len(self.parent) - 1

    def is_tip(self, node: int) -> bool:
        return node + 1 == len(self.parent) or self.parent[node + 1] != node

    def list_tips(self) -> list[int]:
        parents = set(self.parent)
        return [node for node in range(len(self.parent)) if node not in parents]

    def find_common_ancestor(self, nodes: Collection[int]) -> int:
        """In preorder, it is the nearest ancestor of the last node that does not come after the first."""
        ancestor, first = max(nodes), min(nodes)
        while ancestor > first:
            ancestor = self.parent[ancestor]
        return ancestor

    def get_display_labels(self) -> list[str | None]:
        """Return the labels in their original spelling, except where distinct labels would then collide."""
        spellings = [spelling or label for spelling, label in zip(self.spelling, self.label, strict=True)]
        existing_labels = set(self.label)
        return [label if name in existing_labels else name for name, label in zip(spellings, self.label, strict=True)]


def get_xsd_type(value: object) -> str:
    """Return the XML Schema datatype of an annotation `value`."""
    return _XSD_TYPES.get(type(value), "xsd:string")


def add_annotation(owner: dendropy.Tree | dendropy.Node, name: str, value: object) -> None:
    """Annotate a DendroPy object, with the type that its NeXML writer needs."""
    owner.annotations.add_new(name, value, datatype_hint=get_xsd_type(value))


def _attach_child(child: dendropy.Node, parent: dendropy.Node) -> None:
    """Set DendroPy's private links, as its `add_child` searches the children: quadratic in a large polytomy."""
    child._parent_node = parent  # noqa: SLF001
    parent._child_nodes.append(child)  # noqa: SLF001


def to_dendropy(
    record: TreeRecord, namespace: dendropy.TaxonNamespace | None = None, taxa: dict[str, dendropy.Taxon] | None = None
) -> dendropy.Tree:
    """Build a `dendropy.Tree`. Trees built with one `namespace` and one `taxa` share their `Taxon` objects."""
    tree = dendropy.Tree(taxon_namespace=namespace, label=record.name, is_rooted=record.rooted)
    taxa = {} if taxa is None else taxa
    nodes = [tree.seed_node] + [dendropy.Node() for _ in record.parent[1:]]
    for index, (node, label) in enumerate(zip(nodes, record.label, strict=True)):
        node.edge.length = record.length[index]
        if index:
            _attach_child(node, nodes[record.parent[index]])
        if label is not None and record.is_tip(index):
            if label not in taxa:
                taxa[label] = tree.taxon_namespace.new_taxon(label)
                setattr(taxa[label], SPELLING_ATTRIBUTE, (label, record.spelling[index]))
            node.taxon = taxa[label]
        elif label is not None:
            node.label = label
            setattr(node, SPELLING_ATTRIBUTE, (label, record.spelling[index]))
        if record.phyloxml[index]:
            setattr(node, PHYLOXML_ATTRIBUTE, record.phyloxml[index])
        for name, value in record.annotations[index]:
            add_annotation(node, name, value)
    for name, value in record.tree_annotations:
        add_annotation(tree, name, value)
    if record.tree_phyloxml:
        setattr(tree, PHYLOXML_ATTRIBUTE, record.tree_phyloxml)
    return tree


# Extended Newick repeats a reticulation node under each parent, as `[name]#[type]number`.
_RETICULATION_TAG = re.compile(r"#[A-Za-z]*\d+$")
_RETICULATION_TYPES = ("#H", "#R", "#LGT")


def build_network_error(source: str, evidence: str) -> TreeError:
    return TreeError(
        f"{source} is a phylogenetic network, not a tree: {evidence}. Give a tree, such as the network's major tree "
        "(majortree in PhyloNetworks)."
    )


def _is_reticulation(tree: TreeRecord, tag: str, nodes: list[int]) -> bool:
    """Return whether the `nodes` whose labels end in `tag` are occurrences of one node.

    Distinct taxa may share a suffix such as `#H1`, and PAML appends `#1` to any number of tips and clades.
    """
    tip_labels = [tree.label[node] for node in nodes if tree.is_tip(node)]
    has_internal_node = len(tip_labels) < len(nodes)
    label_counts = Counter(tree.label[node] for node in nodes)
    has_reference = len(nodes) > 1 and any(label == tag or label_counts[label] > 1 for label in tip_labels)
    if tag.upper().rstrip("0123456789") in _RETICULATION_TYPES:
        return has_reference or (has_internal_node and bool(tip_labels))
    return has_reference and has_internal_node


def reject_network(tree: TreeRecord, source: str) -> None:
    """Raise a `TreeError` that names `source` if the labels of `tree` encode an extended Newick network."""
    nodes_by_tag = defaultdict[str, list[int]](list)
    for node, label in enumerate(tree.label):
        if isinstance(label, str) and "#" in label and (match := _RETICULATION_TAG.search(label)):
            nodes_by_tag[match[0]].append(node)
    if tags := [tag for tag, nodes in nodes_by_tag.items() if _is_reticulation(tree, tag, nodes)]:
        raise build_network_error(source, f"the extended Newick node {format_items(tags)} has more than one parent")
