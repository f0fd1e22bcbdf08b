"""Trees and data that several test modules share."""

import math
from pathlib import Path

import dendropy
import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import models, read_traits, read_tree

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
LARGE_DATA_DIRECTORY = ROOT.parent / "shared" / "data"
LOG_MASS = {"transform": "log", "bounds": (1, math.exp(9))}

EDGE_CASE_TREES = {
    "balanced": "((a:1,b:1):0.5,(c:0.7,d:0.7):0.8);",
    "fossils": "((a:0.2,b:1.5):0.5,(c:0.1,d:2):0.3);",
    "polytomy": "(a:1,b:0.5,(c:0.7,d:0.2):0.4);",
    "zero inner branch": "(((a:1,b:0.5):0,c:0.7):0.3,d:1);",
    "sampled ancestor": "((a:0,b:1):0.5,(c:0.7,d:0.3):0.2);",
    "single child": "(((a:0.4):0.6,b:1,c:0.3):0.5,d:1);",
}
VALUES = {"a": 0.1, "b": 0.45, "c": 0.9, "d": 0.62}


def mark_long(*cases):
    """Mark cases of `parametrize` as long. A tuple holds the values of several arguments."""
    return [pytest.param(*(case if type(case) is tuple else [case]), marks=pytest.mark.long) for case in cases]


def parse_newick(text):
    return dendropy.Tree.get(data=text, schema="newick", rooting="default-rooted")


def read_reference(name):
    return pd.read_csv(DATA / f"{name}.csv").replace({np.nan: None})


def get_dataset_paths(name):
    """Return the tree and table paths. Only mammals and turtles are packaged; the others may not be redistributed."""
    directory = ROOT / "dendropy_qbd" / "data" / "datasets" if name in ("mammals", "turtles") else LARGE_DATA_DIRECTORY
    if not (directory / f"{name}.nwk").exists():
        pytest.skip(f"the {name} data are not distributed with the project")
    return directory / f"{name}.nwk", directory / f"{name}.csv"


def load_real_data(name):
    tree_path, table_path = get_dataset_paths(name)
    tree, table = read_tree(tree_path), read_traits(table_path)
    tips = {tip.taxon.label for tip in tree.leaf_node_iter()}
    return tree, table[table.index.str.replace("_", " ").isin(tips) | table.index.isin(tips)]


def generate_random_newick(rng, tip_count, *, zero_probability=0.0):
    """Generate a random tree with polytomies and fossils, whose tips are t0, t1, …"""
    clades = [f"t{index}" for index in range(tip_count)]
    while len(clades) > 1:
        children = [clades.pop(rng.integers(len(clades))) for _ in range(min(len(clades), rng.choice([2, 2, 3])))]
        lengths = [
            0.0 if child[0] == "(" and rng.random() < zero_probability else rng.uniform(0.05, 1.0) for child in children
        ]
        clades.append(
            "(" + ",".join(f"{child}:{length!r}" for child, length in zip(children, lengths, strict=True)) + ")"
        )
    return clades[0] + ";"


def build_caterpillar_newick(tip_count):
    return "(" * (tip_count - 1) + "t0:1" + "".join(f",t{index}:1):0.1" for index in range(1, tip_count)) + ";"


def generate_random_model(rng, levels, phases, *, by_level=False):
    """Generate a model with dense random blocks, scaled by the parameters `move` and `stay`."""
    up, down, within = rng.uniform(0.1, 1.0, (3, *[levels] * by_level, phases, phases))
    within *= 1 - np.eye(phases)
    return models.Custom(lambda move, stay: (move * up, move * down, stay * within))


def list_note_kinds(result):
    return [note.kind for note in result.notes]


def filter_notes(result, kind):
    return [note for note in result.notes if note.kind == kind]


def get_note(result, kind):
    """Return the only note of this `kind`. Tests assert its `values`, because its message may be reworded."""
    assert list_note_kinds(result).count(kind) == 1
    return filter_notes(result, kind)[0]


def get_clade_labels(node):
    return frozenset(leaf.taxon.label for leaf in node.leaf_iter())


def index_by_clade(result, column):
    states = result.ancestral_states()
    return dict(zip(map(get_clade_labels, states["node"]), states[column], strict=True))
