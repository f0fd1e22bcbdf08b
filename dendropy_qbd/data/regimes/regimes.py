"""The public `Regimes` class."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from dendropy_qbd._utils.errors import FileError, TreeError
from dendropy_qbd._utils.input_types import Node, Observed, Tree
from dendropy_qbd.io.formats.export import infer_schema
from dendropy_qbd.io.formats.simmap import SEGMENTS, Segments, format_simmap
from dendropy_qbd.io.text.files import PathLike, write_text
from dendropy_qbd.io.trees.adapters import wrap_tree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.painting import Painting

from .painters import Clades, Stems, paint_ages, paint_clades
from .segments import infer_root_regime, map_painting
from .tree_annotations import paint_nodes, paint_segments


class Regimes:
    """A known history of regimes, painted on the branches of a tree.

    Make one with `from_tree`, `from_clades` or `from_ages`, and pass it as `regimes=`. It also serves for a copy of
    its tree. The tree itself is not changed.

    Examples
    --------
    >>> from dendropy_qbd import tree_from_edges
    >>> tree = tree_from_edges([("root", "a", 4), ("root", "x", 2), ("x", "b", 2), ("x", "c", 2)])
    >>> regimes = Regimes.from_clades(tree, {"island": ("b", "c")}, background="mainland", stem=0.25)
    >>> regimes.time.to_dict()
    {'island': 4.5, 'mainland': 5.5}
    >>> regimes.segments("x")
    [('mainland', 1.5), ('island', 0.5)]
    """

    def __init__(self, source: SourceTree, painting: Painting) -> None:
        self._source = source
        self._painting = painting

    @classmethod
    def from_tree(cls, tree: Tree, name: str | None = None, *, tips: Observed | None = None) -> Regimes:
        """Read the regimes that are stored in a tree.

        Parameters
        ----------
        tree : dendropy.Tree or Bio.Phylo tree
            Rooted, with branch lengths.
        name : str, optional
            By default, the SIMMAP segments that `read_tree` found. With a name, each branch takes that annotation,
            or the `"label"`, of the node at its end. An annotation may also be BEAST's history of jumps.
        tips : mapping or pandas.Series, optional
            The tips' regimes by taxon, beside a `name` for the other nodes, as OUwie has them.

        Returns
        -------
        Regimes
            Under the names that they have in the tree.
        """
        source = wrap_tree(tree)
        if name not in (None, SEGMENTS):
            return cls(source, paint_nodes(source, str(name), tips))
        if tips is not None:
            raise TreeError("tips= (--tip-regimes) goes with 'label' or an annotation. A SIMMAP map has its own.")
        return cls(source, paint_segments(source))

    @classmethod
    def from_clades(cls, tree: Tree, clades: Mapping[str, Clades], *, background: str, stem: Stems = 1.0) -> Regimes:
        """Paint the clade of each common ancestor. An inner clade wins.

        Parameters
        ----------
        tree : dendropy.Tree or Bio.Phylo tree
            Rooted, with branch lengths.
        clades : dict
            For each regime, the tips that span its clade; or a list of such tuples, if it arose more than once.
        background : str
            The regime of the root, and of the rest of the tree.
        stem : float or dict, default 1
            The painted fraction of the branch above a clade, from its end: one number, or one for each regime.

        Returns
        -------
        Regimes
            The clades' and the background.
        """
        source = wrap_tree(tree)
        return cls(source, paint_clades(source, clades, background, stem))

    @classmethod
    def from_ages(cls, tree: Tree, ages: float | Iterable[float], names: Sequence[str] | None = None) -> Regimes:
        """Paint slices of time.

        Parameters
        ----------
        tree : dendropy.Tree or Bio.Phylo tree
            Rooted, with branch lengths.
        ages : float or list of float
            When the regime changes, as times before the latest tip, in any order.
        names : list of str, optional
            One for each slice, from the oldest. By default, such as `before_60`, `60_to_20` and `after_20`.

        Returns
        -------
        Regimes
            One for each slice.
        """
        source = wrap_tree(tree)
        return cls(source, paint_ages(source, ages, names))

    @classmethod
    def from_painting(cls, source: SourceTree, painting: Painting) -> Regimes:
        """Internal. Nothing is checked or copied, and a regime may have no length."""
        return cls(source, painting)

    def map_to_tree(self, source: SourceTree) -> Painting:
        """Internal. Return the painting for `source`, which must be this tree or a copy of it, in any order."""
        if source is self._source:
            return self._painting
        return map_painting(self._painting, self._source, source)

    @property
    def names(self) -> tuple[str, ...]:
        """The regimes: in alphabetical order, or from the oldest if they are slices of time."""
        return self._painting.names

    @property
    def time(self) -> pd.Series:
        """The total length of the branches in each regime."""
        return pd.Series(self._painting.time, index=pd.Index(self.names, name="regime"), name="time", copy=True)

    def segments(self, node: Node | str) -> list[tuple[str, float]]:
        """List the regimes along one branch.

        Parameters
        ----------
        node : Node or str
            The child node of the branch, or that node's label.

        Returns
        -------
        list of (str, float)
            Each regime and its length, from the top down.
        """
        return self._get_segments(self._find_node_index(node))

    def write(self, path: PathLike) -> None:
        """Write a SIMMAP 1.0 file for `read_tree` or phytools.

        Parameters
        ----------
        path : str or Path
            Nexus if it ends in `.nex`, or else Newick. The suffix of an XML schema is an error.
        """
        if (schema := infer_schema(path, "newick")) not in ("newick", "nexus"):
            raise FileError(f"The suffix of {path} names {schema}, which has no SIMMAP form. Use .nex or .nwk.")
        painting, shape = self._painting, self._source.shape
        branches = [self._get_segments(index) for index in range(len(shape.parent))]
        if infer_root_regime(painting, shape.parent) != painting.root_regime:
            # The format can store the root's regime only at the start of its child branches.
            for node, parent in enumerate(shape.parent):
                if parent == 0:
                    branches[node].insert(0, (self.names[painting.root_regime], 0.0))
        write_text(path, format_simmap(shape, branches, as_nexus=schema == "nexus"))

    def _get_segments(self, index: int) -> Segments:
        painting = self._painting
        span = slice(painting.offsets[index], painting.offsets[index + 1])
        names = [painting.names[regime] for regime in painting.regime[span]]
        return list(zip(names, painting.length[span].tolist(), strict=True))

    def _find_node_index(self, node: Node | str) -> int:
        if not isinstance(node, str):
            if id(node) not in self._source.index_of_node:
                raise TreeError(f"{node!r} is not a node of the painted tree. Give one of its own nodes, or a label.")
            return self._source.index_of_node[id(node)]
        for labels in self._source.names:
            if (index := labels.find_node(node)) is not None:
                return index
        raise TreeError(f"The painted tree has no node called {node!r}. Check the spelling.")

    def __repr__(self) -> str:
        times = ", ".join(f"{name} {time:.4g}" for name, time in zip(self.names, self._painting.time, strict=True))
        return f"<Regimes on {len(self._source.tips)} tips: {times}>"
