"""NeXML and PhyloXML trees, read and written without recursion. A missing branch length stays None.

PhyloXML elements such as taxonomies are preserved for writing. Characters that are invalid in an XML name are escaped
as in SQL/XML: `%` becomes `_x0025_`.
"""

import copy
import re
from collections.abc import Callable, Iterator
from functools import partial
from xml.etree.ElementTree import Element, ParseError, fromstring, tostring
from xml.sax.saxutils import escape, quoteattr

lazy from Bio.Phylo.PhyloXML import Clade, Phylogeny, Phyloxml
lazy from Bio.Phylo.PhyloXMLIO import Writer

from dendropy_qbd._utils.errors import FileError

from ..text.comments import NUMBER, Annotations, format_value, is_writable
from .newick_writers import get_tip_labels, traverse_tree
from .simmap import SEGMENTS, SEGMENTS_1_5
from .tree_record import TreeRecord, build_network_error, get_xsd_type

_NAMESPACE = "{http://www.phyloxml.org}"
# In the order that the schema requires.
_PHYLOGENY_TAGS = ("id", "description", "date", "confidence", "property")
_CLADE_TAGS = (
    "confidence",
    "width",
    "color",
    "node_id",
    "taxonomy",
    "sequence",
    "events",
    "binary_characters",
    "distribution",
    "date",
    "reference",
    "property",
)


def _serialize_element(element: Element) -> str:
    """Serialize `element` without the namespace, which the output file declares once."""
    element_copy = copy.deepcopy(element)
    element_copy.tail = None
    for descendant in element_copy.iter():
        descendant.tag = descendant.tag.removeprefix(_NAMESPACE)
    return tostring(element_copy, encoding="unicode")


def extract_preserved_elements(owner: Element) -> list[str]:
    """Serialize the child elements of a clade or phylogeny that are written back unchanged."""
    order = _CLADE_TAGS if owner.tag.endswith("clade") else _PHYLOGENY_TAGS
    children = [(child.tag.rpartition("}")[2], child) for child in owner]
    return [_serialize_element(child) for expected_tag in order for tag, child in children if tag == expected_tag]


def extract_biopython_elements(owner: Clade | Phylogeny) -> list[str]:
    # Biopython's writer recurses, so it is given a copy without descendants.
    writer = Writer(Phyloxml({}))
    owner_copy = copy.copy(owner)
    if isinstance(owner_copy, Clade):
        owner_copy.clades = []
        return extract_preserved_elements(writer.clade(owner_copy))
    owner_copy.root = Clade()
    return extract_preserved_elements(writer.phylogeny(owner_copy))


def _parse_annotation_element(element: Element) -> tuple[str, str] | None:
    """Return the name and value of a property or confidence element, or None for any other."""
    text = (element.text or "").strip()
    tag = element.tag.rpartition("}")[2]
    if tag == "property":
        return _strip_prefix(element.get("ref", "")), text
    if tag == "confidence":
        return element.get("type") or "confidence", text
    return None


_LETTERS = "A-Za-zÀ-ÖØ-öø-ÿ"
_ILLEGAL = re.compile(rf"\A[0-9.-]|[^{_LETTERS}0-9_.-]|_(?=x[0-9A-F]{{4}})")
# Up to the last code point, and without the surrogates, which are no characters.
_ESCAPED = re.compile(r"_x((?!D[89A-F])[0-9A-F]{4}|(?:[1-9A-F]|10)[0-9A-F]{4})_")


def to_xml_name(name: str) -> str:
    """Escape `name` to a valid local part of a QName."""
    return _ILLEGAL.sub(lambda match: f"_x{ord(match[0]):04X}_", name) or "_"


def from_xml_name(name: str) -> str:
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), name)


_TRUE = ("true", "1")
_LABEL_PATHS = ("{*}name", "{*}taxonomy/{*}scientific_name", "{*}taxonomy/{*}code", "{*}taxonomy/{*}common_name")


def _parse_length(text: str | None, label: str | None, path: str) -> float | None:
    if text is not None and not NUMBER.fullmatch(text.strip()):
        raise FileError(f"{path}: the branch to {label or 'a node'!r} has the length {text!r}. Write a number.")
    return None if text is None else float(text)


def _strip_prefix(name: str) -> str:
    return name.partition(":")[2] or name


def _parse_properties(element: Element) -> Annotations:
    children = [*element.findall("{*}property"), *element.findall("{*}confidence")]
    return [pair for child in children if (pair := _parse_annotation_element(child))]


def _parse_phylogeny(element: Element, path: str) -> TreeRecord:
    tree = TreeRecord(name=element.findtext("{*}name"), tree_annotations=_parse_properties(element))
    tree.tree_phyloxml = extract_preserved_elements(element)
    # Biopython writes "false" for any tree that came from Newick, so only "true" says anything.
    tree.rooted = True if element.get("rooted") in _TRUE else None
    stack = [(clade, -1) for clade in element.findall("{*}clade")]
    if len(stack) != 1:
        raise FileError(f"{path}: a phylogeny has {len(stack)} root clades. It needs exactly one.")
    while stack:
        clade, parent = stack.pop()
        label = next((text.strip() for label_path in _LABEL_PATHS if (text := clade.findtext(label_path))), None)
        length = clade.findtext("{*}branch_length", clade.get("branch_length"))
        node = tree.add_node(parent, _parse_length(length, label, path), label)
        tree.annotations[node] = _parse_properties(clade)
        tree.phyloxml[node] = extract_preserved_elements(clade)
        stack.extend((child, node) for child in reversed(clade.findall("{*}clade")))
    return tree


def _parse_metadata(*elements: Element | None) -> Annotations:
    metas = [meta for element in elements if element is not None for meta in element.findall("{*}meta")]
    return [
        (from_xml_name(_strip_prefix(name)), meta.get("content", meta.text or ""))
        for meta in metas
        if (name := meta.get("property"))
    ]


def _parse_nexml_tree(element: Element, otus: dict[str | None, Element], path: str) -> TreeRecord:
    nodes = {node.get("id"): node for node in element.findall("{*}node")}
    edges = element.findall("{*}edge")
    inner_edges = [edge for edge in edges if edge.get("source") is not None]
    edge_by_target = {edge.get("target"): edge for edge in edges + element.findall("{*}rootedge")}
    children: dict[str | None, list[str | None]] = {}
    for edge in inner_edges:
        children.setdefault(edge.get("source"), []).append(edge.get("target"))
    targets = {edge.get("target") for edge in inner_edges}
    stack = [(name, -1) for name in nodes if name not in targets]
    structure_error = FileError(f"{path}: the edges of {element.get('id')!r} do not form one tree. Export it again.")
    if len(stack) != 1 or len(targets) != len(inner_edges) or not targets <= nodes.keys():
        raise structure_error
    tree = TreeRecord(name=element.get("label"), tree_annotations=_parse_metadata(element))
    tree.rooted = True if any(node.get("root") in _TRUE for node in nodes.values()) else None
    while stack:
        name, parent = stack.pop()
        otu, branch = otus.get(nodes[name].get("otu")), edge_by_target.get(name)
        label = nodes[name].get("label")
        if otu is not None:
            label = otu.get("label") or label or otu.get("id")
        length = None if branch is None else branch.get("length")
        node = tree.add_node(parent, _parse_length(length, label, path), label)
        tree.annotations[node] = list(dict.fromkeys(_parse_metadata(nodes[name], branch, otu)))
        stack.extend((child, node) for child in reversed(children.get(name, [])))
    if len(tree.parent) != len(nodes):
        raise structure_error
    return tree


def parse_xml(text: str, path: str) -> Element:
    if "<!ENTITY" in text:
        raise FileError(f"{path} defines XML entities, which tree files do not use. Remove its DOCTYPE.")
    try:
        # The text is decoded already, so a declared encoding no longer applies.
        return fromstring(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text))
    except ParseError as error:
        raise FileError(f"{path} is not well-formed XML ({error}). Check that it is not truncated.") from error


def iter_xml_trees(text: str, path: str) -> Iterator[Callable[[], TreeRecord]]:
    """Yield a parsing function for each tree."""
    root = parse_xml(text, path)
    for phylogeny in root.findall("{*}phylogeny"):
        yield partial(_parse_phylogeny, phylogeny, path)
    if root.find("{*}trees/{*}network") is not None and root.find("{*}trees/{*}tree") is None:
        raise build_network_error(path, "it has a <network> element and no <tree> element")
    otus = {otu.get("id"): otu for otu in root.findall("{*}otus/{*}otu")}
    for tree in root.findall("{*}trees/{*}tree"):
        yield partial(_parse_nexml_tree, tree, otus, path)


_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_SCHEMAS = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xsd="http://www.w3.org/2001/XMLSchema#"'


def _replace_invalid_characters(text: str) -> str:
    """Replace the control characters that XML cannot represent by U+FFFD."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", text)


def _format_typed_value(value: object) -> tuple[str, str]:
    if isinstance(value, str):
        return "xsd:string", _replace_invalid_characters(value)
    return get_xsd_type(value), format_value(value)


def _is_interval(value: list[object]) -> bool:
    return len(value) == 2 and all(NUMBER.fullmatch(str(end)) for end in value)


def iter_properties(annotations: Annotations) -> Iterator[tuple[str, str, str]]:
    """Yield the reference, datatype and text of each PhyloXML property. An interval becomes two properties."""
    for name, value in annotations:
        ref = "qbd:" + re.sub(r"\W", "_", name.replace("%", ""), flags=re.ASCII)
        if isinstance(value, list) and name not in (SEGMENTS, SEGMENTS_1_5) and _is_interval(value):
            yield f"{ref}_lower", "xsd:double", str(value[0])
            yield f"{ref}_upper", "xsd:double", str(value[1])
        elif is_writable(value):
            yield ref, *_format_typed_value(value)


def _format_properties(annotations: Annotations, scope: str) -> Iterator[str]:
    for ref, datatype, text in iter_properties(annotations):
        yield f'<property ref="{ref}" datatype="{datatype}" applies_to="{scope}">{escape(text)}</property>'


def _format_name(label: str | None) -> str:
    return f"<name>{escape(_replace_invalid_characters(label))}</name>" if label else ""


def _format_elements(preserved: list[str], annotations: Annotations, scope: str) -> list[str]:
    """Return the `preserved` elements of a clade or tree, then its other `annotations` as properties."""
    # A previously written interval is read as two bounds, which the new interval replaces.
    intervals = [pair for pair in annotations if isinstance(pair[1], list)]
    bounds = {ref for ref, _, _ in iter_properties(intervals)}
    unwritten = [(name, value) for name, value in annotations if isinstance(value, list) or f"qbd:{name}" not in bounds]
    elements = []
    for text in preserved:
        annotation = _parse_annotation_element(fromstring(text))
        matches = [(name, value) for name, value in unwritten if (name, str(value)) == annotation]
        if matches:
            unwritten.remove(matches[0])
        if matches or annotation is None:  # Otherwise its annotation has since been changed or dropped.
            elements.append(text)
    return [*elements, *_format_properties(unwritten, scope)]


def format_phyloxml(tree: TreeRecord) -> str:
    labels = tree.get_display_labels()
    tree_elements = _format_elements(tree.tree_phyloxml, tree.tree_annotations, "phylogeny")
    lines = [
        _DECLARATION,
        f'<phyloxml xmlns="http://www.phyloxml.org" {_SCHEMAS}>',
        f'<phylogeny rooted="true">{_format_name(tree.name)}',
        *(element for element in tree_elements if not element.startswith("<property")),
    ]
    for node, entering in traverse_tree(tree):
        if entering:
            length = "" if tree.length[node] is None else f"<branch_length>{tree.length[node]!r}</branch_length>"
            lines.append(f"<clade>{_format_name(labels[node])}{length}")
            lines += _format_elements(tree.phyloxml[node], tree.annotations[node], "clade")
        else:
            lines.append("</clade>")
    lines += [element for element in tree_elements if element.startswith("<property")]
    return "\n".join([*lines, "</phylogeny>", "</phyloxml>", ""])


def _format_metadata(annotations: Annotations) -> Iterator[str]:
    for name, value in annotations:
        datatype, text = _format_typed_value(value)
        yield (
            f'<meta xsi:type="nex:LiteralMeta" property="qbd:{to_xml_name(name)}" '
            f'datatype="{datatype}" content={quoteattr(text)}/>'
        )


def _format_label(label: str | None) -> str:
    return f" label={quoteattr(_replace_invalid_characters(label))}" if label else ""


def format_nexml(tree: TreeRecord) -> str:
    labels = get_tip_labels(tree)
    lines = [
        _DECLARATION,
        '<nex:nexml version="0.9" xmlns="http://www.nexml.org/2009" xmlns:nex="http://www.nexml.org/2009" '
        f'xmlns:qbd="urn:dendropy-qbd:" {_SCHEMAS}>',
        '<otus id="taxa">',
        *(f'<otu id="t{tip}"{_format_label(label)}/>' for tip, label in labels.items()),
        "</otus>",
        '<trees id="trees" otus="taxa">',
        f'<tree id="tree"{_format_label(tree.name)} xsi:type="nex:FloatTree">',
        *_format_metadata(tree.tree_annotations),
    ]
    for node, label in enumerate(tree.get_display_labels()):
        if node in labels:
            attributes = f' otu="t{node}"'
        elif node == 0:
            attributes = f'{_format_label(label)} root="true"'
        else:
            attributes = _format_label(label)
        lines += [f'<node id="n{node}"{attributes}>', *_format_metadata(tree.annotations[node]), "</node>"]
    for node, (parent, length) in enumerate(zip(tree.parent, tree.length, strict=True)):
        if length is not None:
            kind = f'edge source="n{parent}"' if node else "rootedge"
            lines.append(f'<{kind} id="e{node}" target="n{node}" length="{length!r}"/>')
    return "\n".join([*lines, "</tree>", "</trees>", "</nex:nexml>", ""])
