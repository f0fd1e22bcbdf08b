"""The adapters for DendroPy and Bio.Phylo trees, and the selection of one by the tree's library."""

import re
from functools import partial
from operator import attrgetter
from typing import cast

import dendropy
lazy from Bio.Phylo import BaseTree, PhyloXML

from dendropy_qbd._utils.errors import TreeError
from dendropy_qbd._utils.input_types import Tree

from ..formats.tree_record import PHYLOXML_ATTRIBUTE, SPELLING_ATTRIBUTE, add_annotation
from ..formats.xml_trees import extract_biopython_elements, iter_properties
from ..text.comments import NUMBER, Annotations, format_comment, parse_comment
from .source import SourceTree, flatten_preorder

type _XmlOwner = PhyloXML.Clade | PhyloXML.Phylogeny

_BRACKETED = re.compile(r"\[.*?\](?=\[|[^\]]*$)")
_LENGTH_CHARACTERS = ":0123456789.eE+-"


def _get_length(node: BaseTree.Clade) -> float | str | None:
    if isinstance(node.branch_length, str):  # The Nexus reader leaves a second comment in the length.
        text = re.sub(r"\[.*\]", "", node.branch_length).strip(": ")
        return float(text) if NUMBER.fullmatch(text) else node.branch_length
    return node.branch_length


def _get_clade_label(node: BaseTree.Clade, is_xml: bool) -> str | None:
    names = [node.name]
    for taxonomy in getattr(node, "taxonomies", ()):
        names += [taxonomy.scientific_name, taxonomy.code, *taxonomy.common_names]
    if node.clades and not is_xml and node.confidence is not None:
        names.append(f"{node.confidence:.15g}")
    name = next((str(name) for name in names if name), None)
    if name and len(name) > 1 and name[0] == name[-1] == "'":
        return name[1:-1].replace("''", "'")
    return name


class BiopythonTree(SourceTree):
    original: BaseTree.Tree
    nodes: list[BaseTree.Clade]

    def __init__(self, tree: BaseTree.Tree) -> None:
        self._is_xml = hasattr(tree.root, "properties")
        nodes, shape = flatten_preorder(
            tree.root, attrgetter("clades"), _get_length, partial(_get_clade_label, is_xml=self._is_xml)
        )
        super().__init__(tree, nodes, shape)
        self.shape.name = tree.name or None
        self.shape.bare_underscores = True
        # Bio.Phylo calls a tree unrooted unless it is told otherwise, and its Newick reader leaves [&R] a comment.
        marks = {name.upper() for name, value in self._parse_comments(tree.root, "comment") if value is True}
        if tree.rooted or "R" in marks:
            self.shape.rooted = True

    def _get_phyloxml(self, index: int | None) -> list[str]:
        owner = self.original if index is None else self.nodes[index]
        return extract_biopython_elements(cast("_XmlOwner", owner)) if hasattr(owner, "properties") else []

    def read_current(self) -> BiopythonTree:
        return BiopythonTree(self.original)

    @staticmethod
    def _parse_comments(owner: BaseTree.Clade | BaseTree.Tree, *attributes: str) -> Annotations:
        annotations: Annotations = []
        for attribute in attributes:
            text = getattr(owner, attribute, None)
            if not isinstance(text, str) or NUMBER.fullmatch(text):
                continue
            has_brackets = text.lstrip(_LENGTH_CHARACTERS).startswith("[")
            for comment in _BRACKETED.findall(text) if has_brackets else [text]:
                annotations += parse_comment(comment)
        return annotations

    def get_annotations(self, index: int | None) -> Annotations:
        owner = self.original if index is None else self.nodes[index]
        annotations = self._parse_comments(owner, "comment", "branch_length")
        annotations += [(p.ref.partition(":")[2] or p.ref, p.value) for p in getattr(owner, "properties", ())]
        return annotations + [(c.type or "confidence", c.value) for c in getattr(owner, "confidences", ())]

    def annotate(self, index: int | None, annotations: Annotations) -> None:
        owner = self.original if index is None else self.nodes[index]
        if self._is_xml:
            scope = "phylogeny" if index is None else "clade"
            added = [PhyloXML.Property(text, ref, scope, kind) for ref, kind, text in iter_properties(annotations)]
            refs = {p.ref for p in added}
            existing = cast("_XmlOwner", owner).properties
            existing[:] = [p for p in existing if p.ref not in refs] + added
        else:
            names = {name for name, _ in annotations}
            retained = [pair for pair in self._parse_comments(owner, "comment") if pair[0] not in names]
            # The Newick reader and writer use this attribute, which the base classes do not declare.
            owner.comment = format_comment(retained + annotations)  # type: ignore[union-attr]


def _get_label(node: dendropy.Node) -> str | None:
    label = node.label if node.taxon is None else node.taxon.label
    return None if label is None else str(label)


def _get_spelling(node: dendropy.Node, label: str) -> str | None:
    """Return the spelling of `label` in its file, or None if it is unknown."""
    owner = node if node.taxon is None else node.taxon
    label_when_read, spelling = getattr(owner, SPELLING_ATTRIBUTE, (None, None))
    return spelling if label_when_read == label else None


class DendroPyTree(SourceTree):
    original: dendropy.Tree
    nodes: list[dendropy.Node]

    def __init__(self, tree: dendropy.Tree) -> None:
        get_length = attrgetter("edge.length")
        nodes, shape = flatten_preorder(tree.seed_node, dendropy.Node.child_nodes, get_length, _get_label)
        shape.spelling = [label and _get_spelling(node, label) for node, label in zip(nodes, shape.label, strict=True)]
        super().__init__(tree, nodes, shape)
        self.shape.name = tree.label
        self.shape.rooted = tree.is_rooted

    def read_current(self) -> DendroPyTree:
        return DendroPyTree(self.original)

    def get_node_label(self, index: int) -> str | None:
        node = self.nodes[index]
        if node.taxon is not None and node.label not in (None, node.taxon.label):
            return str(node.label)
        return super().get_node_label(index)

    def _get_phyloxml(self, index: int | None) -> list[str]:
        return getattr(self.original if index is None else self.nodes[index], PHYLOXML_ATTRIBUTE, [])

    def get_annotations(self, index: int | None) -> Annotations:
        if index is None:
            owners: list[dendropy.Tree | dendropy.Node | dendropy.Edge | dendropy.Taxon | None] = [self.original]
        else:
            node = self.nodes[index]
            owners = [node, node.edge, node.taxon]
        annotations: Annotations = []
        for owner in owners:
            if owner is not None:
                pairs = [(a.name, a.value) for a in owner.annotations] if owner.has_annotations else []
                pairs += [pair for comment in owner.comments for pair in parse_comment(str(comment))]
                annotations += [
                    (n, v) for n, v in pairs if not any(n == m and str(v) == str(w) for m, w in annotations)
                ]
        return annotations

    def annotate(self, index: int | None, annotations: Annotations) -> None:
        owner = self.original if index is None else self.nodes[index]
        present = {annotation.name for annotation in owner.annotations}
        for name, value in annotations:
            if name in present:
                owner.annotations.drop(name=name)
            add_annotation(owner, name, value)


def wrap_tree(tree: Tree) -> SourceTree:
    """Wrap a `dendropy.Tree` or a Bio.Phylo tree."""
    if isinstance(tree, dendropy.Tree):
        return DendroPyTree(tree)
    if hasattr(getattr(tree, "root", None), "clades"):
        return BiopythonTree(tree)
    if isinstance(tree, dendropy.TreeList | list):
        raise TreeError(f"Got {len(tree)} trees where one is needed. Pick one, or fit them all with fit_trees.")
    raise TreeError(
        f"Expected a dendropy.Tree or a Bio.Phylo tree, not a {type(tree).__name__}. For a file, use read_tree."
    )
