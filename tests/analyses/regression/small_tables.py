"""Small tables that were made for this project, on one tree of 30 tips."""

from pathlib import Path

import pandas as pd

from dendropy_qbd import read_tree

DATA_DIRECTORY = Path(__file__).parents[2] / "data" / "regression_cases"
TREE = read_tree(DATA_DIRECTORY / "tree.nwk")


def load_table(name):
    return pd.read_csv(DATA_DIRECTORY / f"{name}.csv", index_col=0)
