"""Small example data sets. `README.md` in this directory credits their sources."""

from importlib import resources
from typing import NamedTuple

import dendropy
import pandas as pd

from dendropy_qbd._utils.errors import QBDError, format_choices
from dendropy_qbd.io.formats.tree_files import read_tree

__all__ = ["NAMES", "Dataset", "load"]

NAMES = ("mammals", "synthetic1", "synthetic2", "mammals_painted", "turtles")
_PAINTED_SUFFIX = "_painted"


class Dataset(NamedTuple):
    """What `load` returns.

    Attributes
    ----------
    tree : dendropy.Tree
        Its tips carry the traits as annotations.
    traits : pandas.DataFrame
        The same traits, by taxon.
    """

    tree: dendropy.Tree
    traits: pd.DataFrame


def load(name: str) -> Dataset:
    """Load a fresh copy of an example.

    Parameters
    ----------
    name : str
        "turtles" has 226 tips with the `length` of the carapace (cm), from Jaffe, Slater and Alfaro (2011). "mammals"
        has 49 tips with `body_mass` (kg) and `home_range` (km²), from Garland, Harvey and Ives (1992).
        "mammals_painted" is the same, with three made-up regimes for `Regimes.from_tree`. "synthetic1" and "synthetic2"
        have 4 tips with `trait`, from Nigus, Holland and O'Reilly (2025).

    Returns
    -------
    Dataset
        The pair `(tree, traits)`.

    Examples
    --------
    >>> tree, traits = load("mammals")
    >>> traits.shape
    (49, 2)
    """
    if name not in NAMES:
        raise QBDError(f"There is no example {name!r}. {format_choices(name, NAMES)}")
    directory = resources.files(__name__)
    if name.endswith(_PAINTED_SUFFIX):
        with resources.as_file(directory / f"{name}.simmap") as path:
            tree = read_tree(path)
        tree.is_rooted = True
    else:
        tree = dendropy.Tree.get(data=(directory / f"{name}.nwk").read_text(), schema="newick", rooting="force-rooted")
    with (directory / f"{name.removesuffix(_PAINTED_SUFFIX)}.csv").open() as file:
        traits = pd.read_csv(file, index_col=0).astype(float)
    traits.index = traits.index.str.replace("_", " ")
    for tip in tree.leaf_node_iter():
        for trait, value in traits.loc[tip.taxon.label].items():
            tip.annotations.add_new(trait, value, datatype_hint="xsd:double")
    return Dataset(tree, traits)
