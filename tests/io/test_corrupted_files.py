"""A corrupted file gives either a result or a `QBDError`."""

import io
import math

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dendropy_qbd import QBDError, QBDTraitModel, load_result, read_traits, read_tree

from ..support import DATA, parse_newick
from .test_tables import MASS, TABLE_VARIANTS, TREE
from .test_tree_files import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
FRAGMENTS = [
    *(bytes([c]) for c in b"\n\r\t ,;:()[]{}'\"<>=&#-.e0\x00\xff"),
    b"",
    b"NA",
    b"1e999",
    b"1e-320",
    b"end;",
    "é".encode(),
]
MATRIX = (
    "#NEXUS\nbegin data; dimensions nchar=1; format datatype=continuous; matrix\nCanis_lupus 1\nFelis_catus 2\n; end;"
)


@st.composite
def generate_corrupted(draw, samples):
    sample = draw(st.sampled_from(samples))
    data = sample if isinstance(sample, bytes) else sample.encode()
    for _ in range(draw(st.integers(1, 4))):
        offset = draw(st.integers(0, len(data)))
        fragment = draw(st.sampled_from([*FRAGMENTS, data[offset : offset + 12]]))
        data = data[:offset] + fragment + data[offset + draw(st.sampled_from([0, 0, 1, 1, 5, 40, 10_000])) :]
    return data


def build_workbook():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in MASS.items():
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def is_handled(path, data, run_analysis):
    path.write_bytes(data)
    try:
        outcome = run_analysis()
    except QBDError as error:
        return len(str(error)) > 20
    return outcome < math.inf


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled") / "file"


@given(data=generate_corrupted([*TABLE_VARIANTS.values(), MATRIX, build_workbook()]), with_tree=st.booleans())
def test_tables(path, data, with_tree):
    def run_analysis():
        table = read_traits(path, tree=parse_newick(TREE) if with_tree else None)
        return QBDTraitModel(parse_newick(TREE), table.iloc[:, 0], levels=5).log_likelihood([1])

    assert is_handled(path, data, run_analysis)


@given(data=generate_corrupted([*FORMATS.values(), '[&R] ((b[&x={1,2},y="p"]:1,c[&&NHX:x=1]:2)90:1,d:1);']))
def test_trees(path, data):
    def run_analysis():
        result = QBDTraitModel(read_tree(path), {"b": 1, "c": 2, "d": 3}, levels=5).evaluate([1])
        for schema in ("nexus", "newick", "nexml", "phyloxml"):
            result.write(file=io.StringIO(), schema=schema)
        return result.log_likelihood

    assert is_handled(path, data, run_analysis)


@given(data=st.deferred(lambda: generate_corrupted([(DATA / "result_v1.json").read_bytes()])))
def test_saved_results(path, data):
    def run_analysis():
        assert load_result(path).params.equals(load_result(DATA / "result_v1.json").params)
        return 0

    assert is_handled(path, data, run_analysis)
