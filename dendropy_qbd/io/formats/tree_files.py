"""The entry points for reading trees."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Integral
from operator import length_hint
from typing import cast

import dendropy
import pandas as pd

from dendropy_qbd._utils import limits
from dendropy_qbd._utils.errors import FileError, TreeError, format_items

from ..text.cells import split_table
from ..text.comments import NUMBER
from ..text.files import PathLike, read_text
from ..text.names import find_duplicates, to_name
from .newick_reader import parse_newick, split_newick_trees
from .nexus_reader import is_nexus, iter_nexus_trees
from .tree_record import TreeRecord, reject_network, to_dendropy
from .xml_trees import iter_xml_trees

_EDGE_COLUMN_COUNT = 3  # Parent, child and distance.


def _build_tree_from_edges(edges: Iterable[Sequence[object]]) -> TreeRecord:
    children: dict[str, list[tuple[str, float]]] = {}
    for number, row in enumerate(edges, start=1):
        if len(row) != _EDGE_COLUMN_COUNT or not NUMBER.fullmatch(str(row[2])):
            raise TreeError(f"Row {number} of the edges is {list(row)}. Each needs a parent, a child and a distance.")
        parent_name, child_name = to_name(row[0]), to_name(row[1])
        distance = float(cast("str | float", row[2]))
        children.setdefault(parent_name, []).append((child_name, distance))
    parent_counts = Counter(child for child_edges in children.values() for child, _ in child_edges)
    if duplicates := [child for child, count in parent_counts.items() if count > 1]:
        raise TreeError(
            f"{format_items(duplicates)} has more than one parent, as in a network. Keep one row per child."
        )
    roots = [name for name in children if name not in parent_counts]
    if len(roots) != 1:
        raise TreeError(
            f"The edges need exactly one node without a parent, but have {format_items(roots)}. Connect them."
        )
    tree = TreeRecord(rooted=True)
    stack: list[tuple[str, float | None, int]] = [(roots[0], None, -1)]
    while stack:
        name, length, parent = stack.pop()
        node = tree.add_node(parent, length, name)
        stack.extend((child, distance, node) for child, distance in reversed(children.get(name, [])))
    if unreachable := parent_counts.keys() - set(tree.label):
        raise TreeError(f"{format_items(sorted(unreachable))} cannot be reached from the root. Remove the cycle.")
    return tree


def tree_from_edges(edges: pd.DataFrame | Iterable[Sequence[object]]) -> dendropy.Tree:
    """Build a tree from its branches, as the paper gives its trees.

    Parameters
    ----------
    edges : pandas.DataFrame or list of rows
        Each row is a parent, a child and the distance between them.

    Returns
    -------
    dendropy.Tree
        With those names as its labels.

    Examples
    --------
    >>> tree = tree_from_edges([(3, 1, 1.0), (3, 2, 2.0)])
    >>> tree.as_string("newick").strip()
    '[&R] (1:1.0,2:2.0)3;'
    """
    rows = edges.itertuples(index=False) if isinstance(edges, pd.DataFrame) else edges
    return to_dendropy(_build_tree_from_edges(rows))


def _parse_edge_table(text: str, path: str) -> TreeRecord:
    rows = [row.cells for row in split_table(text, path)[0]]
    if len(rows[-1]) != _EDGE_COLUMN_COUNT:
        raise FileError(f"{path} is not a tree. Give Newick, Nexus, NeXML, PhyloXML or a table of edges.")
    edges = [[*row[:-1], str(row[-1]).replace(",", ".")] for row in rows]
    return _build_tree_from_edges(edges if NUMBER.fullmatch(str(edges[0][-1])) else edges[1:])


def _list_tree_builders(path: PathLike, encoding: str | None) -> list[Callable[[], TreeRecord]]:
    """Detect the file's format from its content, and return a lazy parsing function for each tree."""
    text, name = read_text(path, encoding), str(path)
    builders: list[Callable[[], TreeRecord]]
    if is_nexus(text):
        builders = list(iter_nexus_trees(text, name))
    elif re.match(r"\s*<", text):
        builders = list(iter_xml_trees(text, name))
    elif "(" in text:
        builders = [partial(parse_newick, statement) for statement in split_newick_trees(text, name)]
    else:
        builders = [partial(_parse_edge_table, text, name)]
    if not builders:
        raise FileError(f"{path} contains no tree. Check that it is the right file.")
    return builders


def _validate_tree(tree: TreeRecord, path: PathLike) -> TreeRecord:
    reject_network(tree, str(path))
    tips = tree.list_tips()
    limits.check_limit(len(tips), "MAX_TIPS", f"The number of tips in {path}", "Use a subtree.")
    if duplicates := find_duplicates(label for tip in tips if (label := tree.label[tip])):
        raise TreeError(f"In {path}, more than one tip is called {format_items(duplicates)}. Make the labels unique.")
    return tree


def read_tree(path: PathLike, *, index: int | None = None, encoding: str | None = None) -> dendropy.Tree:
    """Read a tree from Newick, Nexus, SIMMAP, NeXML, PhyloXML or a parent, child, distance table.

    Parameters
    ----------
    path : str or Path
        Its format is told from its content.
    index : int, optional
        Which tree, counted from 0. A file of several trees needs it.
    encoding : str, optional
        Needed only for code pages other than Windows-1252.

    Returns
    -------
    dendropy.Tree
        With the file's annotations and regimes.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tree.nwk").write_text("((fox:8,wolf:8):32,bear:40);")
    >>> [tip.taxon.label for tip in read_tree("tree.nwk").leaf_nodes()]
    ['fox', 'wolf', 'bear']
    """
    builders = _list_tree_builders(path, encoding)
    if index is None and len(builders) > 1:
        for build in builders[:2]:  # A parse error here reveals a stray semicolon or trailing text.
            build()
        raise FileError(
            f"{path} contains {len(builders)} trees. Choose one (index=, --tree-index; counted from 0), "
            "or, for one trait, use them all (read_trees with fit_trees, --all-trees)."
        )
    if index is not None and not (isinstance(index, Integral) and -len(builders) <= index < len(builders)):
        raise FileError(f"{path} has no tree {index!r}. Choose one from 0 to {len(builders) - 1}.")
    return to_dendropy(_validate_tree(builders[index or 0](), path))


class _TreeStream(Iterator[dendropy.Tree]):
    """An iterator that, unlike a generator, reports its remaining length, which a fractional burn-in needs."""

    def __init__(self, builders: list[Callable[[], TreeRecord]], path: PathLike) -> None:
        self._builders, self._path = iter(builders), path
        self._namespace = dendropy.TaxonNamespace()
        self._taxa: dict[str, dendropy.Taxon] = {}

    def __next__(self) -> dendropy.Tree:
        return to_dendropy(_validate_tree(next(self._builders)(), self._path), self._namespace, self._taxa)

    def __length_hint__(self) -> int:
        return length_hint(self._builders)

    def close(self) -> None:
        self._builders = iter(())


def read_trees(path: PathLike, *, encoding: str | None = None) -> Iterator[dendropy.Tree]:
    """Read every tree of a file, one at a time.

    Parameters
    ----------
    path, encoding : as for `read_tree`
        The file, and any unusual code page.

    Returns
    -------
    iterator of dendropy.Tree
        They share one taxon namespace.
    """
    return _TreeStream(_list_tree_builders(path, encoding), path)
