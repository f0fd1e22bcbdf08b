"""The references are in `paper_tables.csv`, whose sources `datasets/README.md` gives."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import QBDTraitModel, datasets, paper, tree_from_edges

from ..support import ROOT


@pytest.fixture(scope="module")
def tables():
    return paper.tables(), pd.read_csv(ROOT / "dendropy_qbd" / "data" / "datasets" / "paper_tables.csv")


def test_every_row_on_both_trees(tables):
    actual, expected = tables
    assert len(actual) == 58
    assert_allclose(actual[["exact", "tips_doubled"]], expected[["exact", "tips_doubled"]], atol=1e-5, rtol=0)


def test_doubled_tips_reproduce_the_published_figures(tables):
    actual, expected = tables
    matches = (actual["tips_doubled"] - expected["published"]).abs() < 2e-4
    assert matches.tolist() == expected["note"].isna().tolist()
    assert matches.sum() == 53


def test_drifts_are_as_published(tables):
    actual, expected = tables
    is_unrounded = expected["note"].fillna("").str.contains("rounded").eq(False)
    assert_allclose(actual["drift"][is_unrounded], expected["published_drift"][is_unrounded], atol=1e-4, rtol=1e-4)


def test_the_papers_table_of_edges_is_a_tree():
    edges = [(7, 6, 1), (7, "t4", 3), (6, 5, 1), (6, "t3", 2), (5, "t1", 1), (5, "t2", 1)]
    model = QBDTraitModel(tree_from_edges(edges), datasets.load("synthetic1").traits, bounds=(3, 20))
    assert model.log_probability([10]) == pytest.approx(-67.7990150, abs=1e-6)
