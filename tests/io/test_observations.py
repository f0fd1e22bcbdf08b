import math

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd.io.tables.observations import read_observations, try_read_float_series
from dendropy_qbd.io.text.names import normalize_name, normalize_names
from dendropy_qbd.io.text.values import parse_range
from dendropy_qbd.io.trees.adapters import wrap_tree

from ..support import parse_newick

TREE = "((Aus_bus:1,Cus_dus:1)inner:1,e:2);"


def test_batch_normalization_matches_single_names():
    rng = np.random.default_rng(0)
    letters = [*"aaaaBBBB_ |'\"\tß"]
    for _ in range(3000):
        names = ["".join(rng.choice(letters, rng.integers(5))) for _ in range(rng.integers(3))]
        assert normalize_names(names) == [normalize_name(name) for name in names]


@pytest.mark.parametrize("names", [["e", "Aus bus", "Cus dus"], ["E", "aus_bus", "stranger"]])
def test_fast_path_matches_general_path(names):
    tree, trait = wrap_tree(parse_newick(TREE)), pd.Series([1.0, 2.0, math.nan], names)
    assert try_read_float_series(tree, trait, None) == read_observations(
        tree, trait, parse_range, "x", "tips", annotated_on=[]
    )


@pytest.mark.parametrize(
    ("name", "value"), [("e", math.inf), ("e", -999.0), ("stranger", 1.0), ("inner", 1.0), ("aus bus", 1.0), (7, 1.0)]
)
def test_fast_path_declines_values_that_need_diagnostics(name, value):
    assert (
        try_read_float_series(wrap_tree(parse_newick(TREE)), pd.Series([2.0, value], ["Aus_bus", name]), None) is None
    )


def test_fast_path_declines_ambiguous_labels():
    tree = wrap_tree(parse_newick("('a b':1,'a  b':1,c:1);"))
    assert try_read_float_series(tree, pd.Series([1.0, 2.0], ["A_b", "c"]), None) is None
