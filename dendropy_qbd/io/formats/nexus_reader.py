"""The Nexus tree reader."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from ..text.comments import Annotations, parse_comment
from .newick_reader import COMMENT, Statement, apply_tree_comment, iter_statements, parse_newick
from .tree_record import TreeRecord, build_network_error

_BEGIN_BLOCK = r"begin\s+(?:taxa|trees|smptrees|data|characters|networks?)\s*;"
_HEADER = re.compile(rf"(?:\s|{COMMENT})*+(?:#nexus|(?={_BEGIN_BLOCK}))", re.IGNORECASE)
_BLOCK_AFTER_PREAMBLE = re.compile(rf"\n[ \t]*+(?={_BEGIN_BLOCK})", re.IGNORECASE)
_TREE_BLOCKS = ("trees", "smptrees")  # The second is SIMMAP's.
_NETWORK_BLOCKS = ("networks", "network")  # PhyloNet's and SplitsTree's.


class _TaxonName(NamedTuple):
    label: str
    spelling: str


def _find_first_command(text: str) -> int | None:
    """Return the offset of the first command, or None if `text` is not Nexus. The `#NEXUS` header is optional."""
    match = _HEADER.match(text) or _BLOCK_AFTER_PREAMBLE.search(text)
    return match.end() if match else None


def is_nexus(text: str) -> bool:
    return _find_first_command(text) is not None


def iter_commands(text: str, path: str) -> Iterator[tuple[str, str, Statement]]:
    """Yield the block name, the command name and the arguments of each command."""
    block = ""
    for statement in iter_statements(text, path, _find_first_command(text) or 0):
        word = next(statement.iter_code_tokens())
        command = word.text.lower()
        arguments = statement.with_start(word.end)
        if command == "begin":
            block = "".join(token.text.lower() for token in arguments.iter_code_tokens())
        yield block, command, arguments


def _parse_taxa(statement: Statement) -> list[tuple[_TaxonName, Annotations]]:
    taxa: list[tuple[_TaxonName, Annotations]] = []
    for token in statement.iter_tokens():
        if token.kind != "comment":
            taxa.append((_TaxonName(token.label, token.spelling), []))
        elif taxa and token.text.startswith("[&"):
            taxa[-1][1].extend(parse_comment(token.text))
    return taxa


def _parse_translation(statement: Statement) -> dict[str, _TaxonName]:
    table = {}
    for key, *name in statement.split_entries():
        if not name or key.label in table:
            raise statement.build_error(key.start, "each TRANSLATE entry needs a unique number and a name. Correct it.")
        table[key.label] = _TaxonName(" ".join(word.label for word in name), " ".join(word.spelling for word in name))
    return table


def _find_taxon_nodes(tree: TreeRecord) -> list[int]:
    """Return the tips and the sampled ancestors: nodes with one child and a label that no tip has."""
    tips = tree.list_tips()
    tip_labels = {tree.label[tip] for tip in tips}
    child_counts = Counter(tree.parent[1:])
    return tips + [node for node, count in child_counts.items() if count == 1 and tree.label[node] not in tip_labels]


def _parse_tree(
    statement: Statement, names: dict[str, _TaxonName], taxon_annotations: dict[str, Annotations]
) -> TreeRecord:
    header_tokens = []
    for token in statement.iter_tokens():
        if token.text == "=":
            break
        header_tokens.append(token)
    else:
        raise statement.build_error(statement.start, "expected TREE name = (…). Add the '='.")
    tree = parse_newick(statement.with_start(token.start + 1))
    tree.name = " ".join(t.label for t in header_tokens if t.kind != "comment" and t.text != "*") or None
    for token in header_tokens:
        if token.kind == "comment":
            apply_tree_comment(tree, token.text)
    for node in _find_taxon_nodes(tree):
        if name := names.get(tree.label[node] or ""):
            tree.label[node], tree.spelling[node] = name
        inherited = taxon_annotations.get(tree.label[node] or "", [])
        tree.annotations[node] += [pair for pair in inherited if pair not in tree.annotations[node]]
    return tree


def iter_nexus_trees(text: str, path: str) -> Iterator[Callable[[], TreeRecord]]:
    """Yield a parsing function for each tree."""
    names_by_number: dict[str, _TaxonName] = {}
    names: dict[str, _TaxonName] = {}
    inherited: dict[str, Annotations] = {}
    blocks = set[str]()
    for block, command, arguments in iter_commands(text, path):
        blocks.add(block)
        if command == "taxlabels":
            taxa = _parse_taxa(arguments)
            inherited = inherited | {name.label: annotations for name, annotations in taxa}
            # Without TRANSLATE a number means the taxon listed there, unless it is itself a label.
            names_by_number = {str(n): name for n, (name, _) in enumerate(taxa, start=1) if str(n) not in inherited}
        elif command == "begin":
            names = names_by_number
        elif block in _TREE_BLOCKS and command == "translate":
            names = _parse_translation(arguments)
        elif block in _TREE_BLOCKS and command in ("tree", "utree", "smptree"):
            yield partial(_parse_tree, arguments, names, inherited)
    if blocks.isdisjoint(_TREE_BLOCKS) and not blocks.isdisjoint(_NETWORK_BLOCKS):
        raise build_network_error(path, "it has a NETWORKS block and no TREES block")
