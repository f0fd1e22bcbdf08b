"""Newick and Nexus in the form that DendroPy, Bio.Phylo, FigTree, ape, NCL and treeio all take.

One comment for each node, before the colon; TRANSLATE numbers only the tree's own tips, in the order listed.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from ..text.comments import NUMBER, Annotations, escape_key, format_comment
from .tree_record import TREE_MARK, TreeRecord

# Blue to orange, as Java writes them, on a linear scale: FigTree 1.4.4 fails to open a file with a logarithmic one.
_GRADIENT = "{{false,false,0.0,0.0},#-16747854,#-1663232}"
_MAX_VISIBLE_TIP_LABELS = 200
_UNQUOTED_NEXUS_LABEL = re.compile(r"[A-Za-z0-9._]+")
_UNQUOTED_NEWICK_LABEL = re.compile(r"""[^\s\x00-\x1f()\[\]{}'":;,=\\]+""")
_SIMPLE_LABEL = re.compile(r"[A-Za-z0-9.]+( [A-Za-z0-9.]+)*")
# ape and treeio find the TRANSLATE table by searching every line for this word.
TRANSLATE = re.compile("translate", re.IGNORECASE)


def _quote_label(label: str) -> str:
    return "'" + re.sub(r"[\n\r]", " ", label).replace("'", "''") + "'"


def _format_labels(tree: TreeRecord, unquoted_pattern: re.Pattern[str]) -> list[str]:
    """Format each node's label in its original spelling, quoted where necessary."""
    tokens = []
    names = dict(enumerate(tree.get_display_labels())) | get_tip_labels(tree)
    for node, name in names.items():
        label = tree.label[node] or ""
        origin_unknown = tree.spelling[node] is None and not tree.bare_underscores
        # Outside quotes, DendroPy would read this underscore as a space.
        has_literal_underscore = "_" in label and not tree.bare_underscores
        if not name:
            tokens.append("")
        elif origin_unknown and _SIMPLE_LABEL.fullmatch(name):  # As DendroPy itself writes it.
            tokens.append(name.replace(" ", "_"))
        elif unquoted_pattern.fullmatch(name) and not has_literal_underscore:
            tokens.append(name)
        else:
            tokens.append(_quote_label(name))
    return tokens


def _format_bracketed_comment(annotations: Annotations) -> str:
    return f"[{format_comment(annotations)}]" if annotations else ""


def _get_tree_annotations(tree: TreeRecord) -> Annotations:
    """Return the tree's annotations after `TREE_MARK`.

    Readers parse a first key that starts with R, U or W as a rooting or a weight.
    """
    return [TREE_MARK, *(pair for pair in tree.tree_annotations if pair[0] != TREE_MARK[0])]


def traverse_tree(tree: TreeRecord) -> Iterator[tuple[int, bool]]:
    """Yield each node twice: with True on entry and with False on exit."""
    open_nodes: list[int] = []
    for node, parent in enumerate(tree.parent):
        while open_nodes and open_nodes[-1] != parent:
            yield open_nodes.pop(), False
        open_nodes.append(node)
        yield node, True
    for node in reversed(open_nodes):
        yield node, False


def format_topology(tree: TreeRecord, format_node: Callable[[int], str]) -> str:
    """Format the nested parentheses of `tree`, with the text of `format_node` after each tip and clade."""
    fragments = []
    for node, entering in traverse_tree(tree):
        if entering:
            is_first_child = node == tree.parent[node] + 1
            fragments += ["" if is_first_child else ",", "" if tree.is_tip(node) else "("]
        else:
            fragments += ["" if tree.is_tip(node) else ")", format_node(node)]
    return "".join(fragments) + ";"


def _format_annotated_tree(tree: TreeRecord, tokens: list[str]) -> str:
    def format_node(node: int) -> str:
        branch = "" if tree.length[node] is None else f":{tree.length[node]!r}"
        return tokens[node] + _format_bracketed_comment(tree.annotations[node]) + branch

    return format_topology(tree, format_node)


def get_tip_labels(tree: TreeRecord) -> dict[int, str]:
    """Return the label of each tip, generating one for an unnamed tip."""
    labels = tree.get_display_labels()
    return {tip: labels[tip] or f"unnamed{number}" for number, tip in enumerate(tree.list_tips(), start=1)}


def format_newick(tree: TreeRecord) -> str:
    """Serialize `tree` as Newick. Its annotations follow the root's, as treeio accepts no leading comment but [&R]."""
    tree_annotations = _get_tree_annotations(tree)
    names = {name for name, _ in tree_annotations}
    root_annotations = [pair for pair in tree.annotations[0] if pair[0] not in names] + tree_annotations
    tree = replace(tree, annotations=[root_annotations, *tree.annotations[1:]])
    return f"[&R] {_format_annotated_tree(tree, _format_labels(tree, _UNQUOTED_NEWICK_LABEL))}\n"


def _format_figtree_colors(key: str) -> list[str]:
    if TRANSLATE.search(key):  # Outside a comment, the word keeps ape from reading the file.
        return []
    return [
        f'\tset appearance.branchColorAttribute="{key}";',
        "\tset appearance.branchColorGradient=true;",
        f'\tset colour.scheme.{key}="{key}:InterpolatingContinuous{_GRADIENT}";',
        f'\tset legend.attribute="{key}";',
        "\tset legend.isShown=true;",
    ]


def _format_tree_name(tree: TreeRecord) -> str:
    name = TRANSLATE.sub("transl", re.sub(r"\W", "_", tree.name or "", flags=re.ASCII))
    return name if name[:1].isalpha() else f"tree{name}"


def format_nexus(tree: TreeRecord, color_by: str) -> str:
    tokens = _format_labels(tree, _UNQUOTED_NEXUS_LABEL)
    taxa = []
    for number, tip in enumerate(tree.list_tips(), start=1):
        taxa.append(_quote_label(tokens[tip]) if NUMBER.fullmatch(tokens[tip]) else tokens[tip])
        tokens[tip] = str(number)
    comment = _format_bracketed_comment(_get_tree_annotations(tree))
    lines = [
        "#NEXUS\n",
        "begin taxa;",
        f"\tdimensions ntax={len(taxa)};",
        "\ttaxlabels",
        *(f"\t\t{taxon}" for taxon in taxa),
        "\t;",
        "end;\n",
        "begin trees;",
        "\ttranslate",
        ",\n".join(f"\t\t{number} {taxon}" for number, taxon in enumerate(taxa, start=1)),
        "\t;",
        f"tree {_format_tree_name(tree)} = [&R] {comment}{_format_annotated_tree(tree, tokens)}",
        "end;\n",
        "begin figtree;",
        *_format_figtree_colors(escape_key(color_by)),
        "\tset appearance.branchLineWidth=3.0;",
        f"\tset tipLabels.isShown={str(len(taxa) <= _MAX_VISIBLE_TIP_LABELS).lower()};",
        "end;",
    ]
    return "\n".join(lines) + "\n"
