import io

import pandas as pd
import pytest

from dendropy_qbd import phylogenetic_signal, read_traits, regress
from dendropy_qbd.io.tables.columns import load_table
from dendropy_qbd.io.trees.adapters import wrap_tree

from ..support import parse_newick

TREE = parse_newick("(((a:1,b:1):1,c:2):1,(d:2,e:2):1);")
TABLE = pd.DataFrame({"species": list("abcde"), "x": [1, 2, 3, 4, 5], "y": [0.5, 2.5, 1.0, 4.5, 3.0]})
SUBSET = TABLE.set_axis([41, 7, 999, 3, 12])
TEXTS = {
    "pandas": TABLE.to_csv(),
    "filtered and reordered": SUBSET.to_csv(),
    "concatenated": TABLE.set_axis([0, 1, 2, 0, 1]).to_csv(),
    "resampled in R": TABLE.set_axis(["1", "1.1", "2", "4", "5"]).to_csv(quoting=1),
    "write.table": SUBSET.to_csv(index_label=False),
    "two round trips": pd.read_csv(io.StringIO(SUBSET.to_csv())).to_csv(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_row_numbers_are_not_traits(tmp_path, name):
    (path := tmp_path / "traits.csv").write_text(TEXTS[name])
    source = wrap_tree(TREE)
    for table in (read_traits(path), load_table(path, source, "auto"), load_table(pd.read_csv(path), source, "auto")):
        assert table.to_dict() == TABLE.set_index("species").to_dict()


def test_analyses_ignore_row_numbers():
    table = pd.read_csv(io.StringIO(SUBSET.to_csv()))
    assert list(phylogenetic_signal(TREE, table, permutations=9, rng=1).index) == ["x", "y"]
    assert list(regress(TREE, "y ~ .", table, "BM", n_jobs=1).coefficients.index) == ["Intercept", "x"]
    assert "Unnamed: 0" in table


@pytest.mark.parametrize(
    ("text", "expected_columns"),
    [
        (",species,x\n0.5,a,1\n1.5,b,2\n2,c,3\n", ["column1", "x"]),
        ("species,,x\na,4,1\nb,2,2\nc,3,3\n", ["column2", "x"]),
        ("species,x,\na,5,1\nb,2,2\nc,3,3\n", ["x"]),
        ("a,1\nb,2\nc,3\n", ["column2"]),
        (",species,x\na,a,1\nb,b,2\nc,c,3\n", ["x"]),
        ("0,a,1.5\n1,b,2.5\n2,c,3.5\n", ["column3"]),
        ("7,a,1.5\n1,b,2.5\n2,c,3.5\n", ["column1", "column3"]),
    ],
)
def test_other_unnamed_columns(tmp_path, text, expected_columns):
    (path := tmp_path / "traits.csv").write_text(text)
    assert list(read_traits(path, tree=TREE)) == expected_columns


def test_unnamed_column_can_name_numbered_tips():
    table = pd.read_csv(io.StringIO(",x\n3,0.3\n1,0.1\n2,0.2\n"))
    indexed = load_table(table, wrap_tree(parse_newick("((1:1,2:1):1,3:2);")), "auto")
    assert indexed.to_dict() == {"x": {3: 0.3, 1: 0.1, 2: 0.2}}
