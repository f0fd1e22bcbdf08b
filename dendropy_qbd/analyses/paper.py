"""The likelihood tables of Nigus, Holland and O'Reilly (2025), recomputed. See `docs/methods/paper.md`."""

import warnings
from collections.abc import Hashable, Mapping
from importlib import resources
from typing import Any

import pandas as pd

from dendropy_qbd._utils.errors import QBDWarning
from dendropy_qbd.data import datasets

from .trait.result import FitResult
from .trait.trait_models import QBDTraitModel

__all__ = ["tables"]


def _evaluate_row(row: Mapping[Hashable, Any], tip_factor: int) -> FitResult:
    tree = datasets.load(row["dataset"]).tree
    for tip in tree.leaf_node_iter():
        tip.edge.length *= tip_factor
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QBDWarning)  # The paper models the mammals' skewed traits as they are.
        model = QBDTraitModel(tree, row["trait"], row["model"], bounds=(row["lower"], row["upper"]))
    return model.evaluate([float(value) for value in row["params"].split()])


def tables() -> pd.DataFrame:
    """Recompute every row of the paper's tables.

    Returns
    -------
    pandas.DataFrame
        The `published` figures beside ours. `exact` is the log probability on the tree as drawn. `tips_doubled` is the
        same with every terminal branch twice as long, which is what reproduces `published`.
    """
    with (resources.files(datasets) / "paper_tables.csv").open() as file:
        table = pd.read_csv(file, dtype={"params": str}, keep_default_na=False)
    rows = table.to_dict("records")
    exact_results = [_evaluate_row(row, tip_factor=1) for row in rows]
    doubled_results = [_evaluate_row(row, tip_factor=2) for row in rows]
    drift_index = list(table.columns).index("published_drift") + 1
    table.insert(drift_index, "drift", [result.drift for result in exact_results])
    table["tips_doubled"] = [result.log_probability for result in doubled_results]
    table["exact"] = [result.log_probability for result in exact_results]
    return table
