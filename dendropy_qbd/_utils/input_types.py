"""Type aliases for the arguments that users pass."""

import random
from collections.abc import Mapping, Sequence
from typing import Any

import dendropy
import numpy as np
import pandas as pd
lazy from Bio.Phylo import BaseTree

from .arrays import Floats

type Tree = dendropy.Tree | BaseTree.Tree
type Node = dendropy.Node | BaseTree.Clade
type NodeName = str | dendropy.Taxon | Node
type NodeKey = int | NodeName | Sequence[NodeName] | frozenset[NodeName]
"""An index in preorder, one node, or several tips for their common ancestor."""

type Observed = str | Mapping[Any, object] | pd.Series | pd.DataFrame | dendropy.ContinuousCharacterMatrix
"""The name of an annotation, or values by node. A mapping's keys may be anything that names a node."""

type Errors = float | Observed
type Levels = int | str
"""A number of levels, or "exact" for no grid."""

type Bounds = tuple[float, float] | str
type RootChoice = str | float | Sequence[float] | Sequence[Sequence[float]] | Floats
type Params = Mapping[str, float] | Sequence[float] | Floats | pd.Series
type Seed = int | np.random.Generator | np.random.RandomState | random.Random
