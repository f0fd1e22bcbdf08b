"""An iterative Newick parser, for files that may also contain headings, counts or log columns.

DendroPy's reader fails on deep trees and silently misreads some comments.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from dendropy_qbd._utils.errors import FileError, format_items

from ..text.comments import NUMBER, parse_comment
from .simmap import normalize_segments, parse_braced_segments, store_segments
from .tree_record import TREE_MARK, TreeRecord, reject_network

COMMENT = r"\[(?:[^\[\]]++|\[[^\[\]]*+\])*+\]"
# A quote opens a label only at the start of a word, so O'Brien needs none.
_QUOTED = r"""(?<![^\s(),:;=\]])(?:'(?:[^']++|'')*+'|"[^"\n]*+")"""
_IN_BRACES = r"\{(?:[^{}()]++|\([^{}()]*+\))*+\}"  # A regime may have a name such as (2,R1).
_STATEMENT = re.compile(rf"""(?:[^;'"\[:]++|:(?:\s*+{_IN_BRACES})?|{COMMENT}|{_QUOTED}|(?<=[^\s(),:;=\]])['"])*+""")
_LETTERS = r"[^\s(),:=\[\]]+"
# A comment inside a word does not end it.
_WORD = rf"""{_LETTERS}(?:(?:{COMMENT})++(?!['"]){_LETTERS})*"""
_SEGMENTS = rf"(?<=:)\s*+{_IN_BRACES}"
_TOKEN = re.compile(
    rf"(?P<comment>{COMMENT})|(?P<quoted>{_QUOTED})|(?P<mark>[(),:=\]])|(?P<segments>{_SEGMENTS})|(?P<word>{_WORD})"
)
_BRANCH_FIELDS = re.compile(r":[^(),]*")
_ERROR_CONTEXT_LENGTH = 20  # Characters shown on each side of a syntax error.


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int

    @property
    def spelling(self) -> str:
        """The text without its quotes."""
        return self.text[1:-1].replace("''", "'") if self.kind == "quoted" else self.text

    @property
    def label(self) -> str:
        """As in DendroPy, an underscore outside quotes is a space."""
        return self.spelling if self.kind == "quoted" else self.text.replace("_", " ")


class Statement(NamedTuple):
    """The range `start:stop` of a file's `text`, which ends at a semicolon."""

    text: str
    start: int
    stop: int
    path: str

    def iter_tokens(self) -> Iterator[Token]:
        for match in _TOKEN.finditer(self.text, self.start, self.stop):
            if match.lastgroup == "word" and "[" in match[0]:
                yield Token("word", re.sub(COMMENT, "", match[0]), *match.span())
                for comment in re.compile(COMMENT).finditer(self.text, *match.span()):
                    yield Token("comment", comment[0], *comment.span())
            else:
                yield Token(match.lastgroup or "", match[0], *match.span())

    def with_start(self, start: int) -> Statement:
        return self._replace(start=start)

    def split_entries(self) -> list[list[Token]]:
        """Split the non-comment tokens at commas."""
        runs = groupby(self.iter_code_tokens(), lambda token: token.text == ",")
        return [list(run) for is_comma, run in runs if not is_comma]

    def iter_code_tokens(self) -> Iterator[Token]:
        return (token for token in self.iter_tokens() if token.kind != "comment")

    def build_error(self, offset: int, reason: str) -> FileError:
        line = self.text.count("\n", 0, offset) + 1
        context = self.text[max(0, offset - _ERROR_CONTEXT_LENGTH) : offset + _ERROR_CONTEXT_LENGTH].strip()
        return FileError(f"{self.path}, line {line}, near {context!r}: {reason}")


def iter_statements(text: str, path: str, start: int = 0) -> Iterator[Statement]:
    while start < len(text):
        match = _STATEMENT.match(text, start)
        assert match is not None
        statement = Statement(text, start, match.end(), path)
        if text[match.end() : match.end() + 1] not in ("", ";"):
            raise statement.build_error(match.end(), "this quote or bracket is never closed. Close it.")
        if next(statement.iter_code_tokens(), None):
            yield statement
        start = match.end() + 1


def apply_tree_comment(tree: TreeRecord, comment: str) -> None:
    """Set the rooting or the annotations of `tree` from a `comment` that precedes it."""
    if comment.upper().replace(" ", "") in ("[&R]", "[&U]"):
        tree.rooted = "R" in comment.upper()
    else:
        tree.tree_annotations += parse_comment(comment)


def _move_tree_annotations(tree: TreeRecord) -> None:
    """Move annotations from the root to the tree. The Newick writer appends them to those of the root."""
    root_annotations = tree.annotations[0]
    if TREE_MARK in root_annotations:
        first = root_annotations.index(TREE_MARK)
        tree.tree_annotations += root_annotations[first:]
        del root_annotations[first:]


def _describe_branch(tree: TreeRecord, node: int) -> str:
    return f"the branch to {tree.label[node]!r}" if tree.label[node] else "this branch"


def _read_length(tree: TreeRecord, node: int, token: Token, statement: Statement) -> float:
    """Parse a branch length: a number, or the sum of SIMMAP segments, which are stored on `node`."""
    if token.kind == "segments":
        try:
            segments = parse_braced_segments(token.text)
        except ValueError as reason:
            raise statement.build_error(
                token.start, f"a segment on {_describe_branch(tree, node)} {reason}. Write segments as {{a,1.5:b,2}}."
            ) from None
        store_segments(tree, node, segments)
        return sum(length for _, length in segments)
    if not NUMBER.fullmatch(token.text):
        raise statement.build_error(
            token.start, f"{_describe_branch(tree, node)} has the length {token.text!r}. Write a number such as 1.5."
        )
    return float(token.text)


def _reject_rich_newick(statement: Statement) -> None:
    """Report a network whose branches have the fields `:length:support:probability`, which `parse_newick` rejects."""
    topology = _BRANCH_FIELDS.sub("", "".join(token.text for token in statement.iter_code_tokens()))
    if "#" in topology:
        with suppress(FileError):  # The caller reports the syntax error, with its line number.
            reject_network(parse_newick(Statement(topology, 0, len(topology), statement.path)), statement.path)


def parse_newick(statement: Statement) -> TreeRecord:
    tree = TreeRecord()
    node = tree.add_node(-1)
    expected_kind = "node"  # Then "label", "length" or "end".
    for token in statement.iter_tokens():
        if token.kind == "comment":
            if len(tree.parent) == 1:
                apply_tree_comment(tree, token.text)
            else:
                tree.annotations[node] += parse_comment(token.text)
        elif token.text == ":" and expected_kind in ("length", "end"):
            _reject_rich_newick(statement)
            raise statement.build_error(token.start, "this branch has a second ':'. Check the punctuation.")
        elif expected_kind == "length":
            tree.length[node] = _read_length(tree, node, token, statement)
            expected_kind = "end"
        elif token.text == "(" and expected_kind == "node":
            node = tree.add_node(node)
        elif token.text == "," and node:
            node = tree.add_node(tree.parent[node])
            expected_kind = "node"
        elif token.text == ")" and node:
            node = tree.parent[node]
            expected_kind = "label"
        elif token.text == ":":
            expected_kind = "length"
        elif (token.kind != "mark" or token.text == "=") and expected_kind != "end":
            separator = " " if statement.text[token.start - 1].isspace() else ""
            tree.label[node] = f"{tree.label[node]}{separator}{token.label}" if tree.label[node] else token.label
            spelling = tree.spelling[node]
            tree.spelling[node] = f"{spelling}{separator}{token.spelling}" if spelling else token.spelling
            expected_kind = "label"
        else:
            raise statement.build_error(token.start, f"unexpected {token.text!r}. Check the commas and parentheses.")
    if node or expected_kind == "length":
        raise statement.build_error(statement.stop, "unexpected end of the tree. Check that every '(' is closed.")
    if len(tree.parent) == 1:
        raise statement.build_error(statement.start, "this is not a tree. Give Newick, Nexus, NeXML or PhyloXML.")
    _move_tree_annotations(tree)
    normalize_segments(tree)
    return tree


_TREE_START = re.compile(rf"(?:\s|{COMMENT})*+\(")
_LINE = re.compile(rf"(?:{COMMENT}|[^\n])*+\n")
# A line that contains a branch length or the end of a tree is never skipped.
_TREE_FRAGMENT = re.compile(r"[(,][^\s(),:]*:[-+.0-9{]|\):[-+.0-9{]|\);\s*$")
_ROW = re.compile(r"^(?!#).*\S.*$", re.MULTILINE)
_CELL = re.compile(r"[^\t]+")


def _skip_preamble(text: str, start: int) -> int:
    """Return the offset of the next tree's line if only non-tree lines precede it, or else `start`."""
    offset = start
    while not _TREE_START.match(text, offset):
        line = _LINE.match(text, offset)
        if line is None or _TREE_FRAGMENT.search(line[0]):
            return start
        offset = line.end()
    return offset


def _iter_tree_statements(text: str, path: str) -> Iterator[Statement]:
    start = 0
    while statement := next(iter_statements(text, path, _skip_preamble(text, start)), None):
        yield statement
        start = statement.stop + 1


def _split_cells(text: str, row: re.Match[str]) -> list[re.Match[str]]:
    return list(_CELL.finditer(text, *row.span()))


def _find_log_trees(text: str, path: str) -> list[Statement]:
    """Return the trees in a column of a tab-separated RevBayes log, or an empty list if `text` is not one."""
    rows = _ROW.finditer(text)
    header, first = next(rows, None), next(rows, None)
    if header is None or first is None or _TREE_START.match(text) or _TREE_FRAGMENT.search(header[0]):
        return []
    names, cells = _split_cells(text, header), _split_cells(text, first)
    columns = [column for column, cell in enumerate(cells) if _TREE_START.match(cell[0])]
    if not columns or len(cells) < 2 or len(cells) != len(names):
        return []
    if len(columns) > 1:
        raise FileError(f"{path} has trees in the columns {format_items(names[c][0] for c in columns)}. Keep one.")
    trees = []
    for row in (first, *rows):
        if row[0] == header[0]:  # Concatenated logs repeat the header.
            continue
        cells = _split_cells(text, row)
        if len(cells) != len(names):
            raise Statement(text, *row.span(), path).build_error(
                row.start(), f"this row has {len(cells)} columns, not {len(names)}. Delete it if it is truncated."
            )
        cell = cells[columns[0]]
        trees.append(Statement(text, cell.start(), cell.start() + len(cell[0].rstrip("; ")), path))
    return trees


def split_newick_trees(text: str, path: str) -> list[Statement]:
    """Return one unparsed statement for each tree in `text`."""
    return _find_log_trees(text, path) or list(_iter_tree_statements(text, path))
