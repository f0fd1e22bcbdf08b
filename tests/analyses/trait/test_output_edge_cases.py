import csv
import io
from xml.etree.ElementTree import fromstring

import matplotlib as mpl
import pandas as pd
import pytest
from matplotlib.backends.backend_pdf import PdfPages

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, Regimes, load_result, models, plot, read_tree
from dendropy_qbd.io.formats.export import format_csv

from ...support import EDGE_CASE_TREES, VALUES, parse_newick


@pytest.fixture
def fit():
    return GaussianTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), pd.Series(VALUES, name="si\x01ze")).fit()


def render_svg(fit):
    text = io.StringIO()
    plot.ancestral_tree(fit).figure.savefig(text, format="svg")
    mpl.pyplot.close("all")
    return text.getvalue()


@pytest.mark.parametrize(
    ("name", "schema", "expected_marker"),
    [
        ("x.nwk", None, "[&R]"),
        ("x.NEWICK", None, "[&R]"),
        ("x.nexml", None, "<nex:nexml"),
        ("x.xml", None, "<nex:nexml"),
        ("x.phyloxml", None, "<phyloxml"),
        ("x.phyloxml.xml", None, "<phyloxml"),
        ("x.tre", None, "#NEXUS"),
        ("x.nwk", "nexus", "#NEXUS"),
    ],
)
def test_suffix_selects_default_schema(fit, tmp_path, name, schema, expected_marker):
    path = tmp_path / name
    fit.write(path, schema=schema, prefix="x")
    text = path.read_text()
    assert text.removeprefix('<?xml version="1.0" encoding="UTF-8"?>').lstrip().startswith(expected_marker)
    with path.open("w") as file:
        fit.write(file=file, schema=schema, prefix="x")
    assert path.read_text() == text


def test_numeric_regimes_survive_phyloxml(tmp_path):
    (tmp_path / "t.nwk").write_text("((a:{0,1.5},b:{1,1:0,0.5}):{0,1},(c:{0,1},d:{0,1}):{0,1.5});")
    tree = read_tree(tmp_path / "t.nwk")
    GaussianTraitModel(tree, VALUES).fit().write(tmp_path / "t.xml", schema="phyloxml")
    assert Regimes.from_tree(read_tree(tmp_path / "t.xml")).time.to_dict() == {"0": 6.5, "1": 1.0}


def test_a_subclass_with_no_grid_loads(tmp_path):
    class Mine(models.HiddenRates):
        pass

    result = QBDTraitModel(parse_newick(EDGE_CASE_TREES["balanced"]), VALUES, Mine(), levels="exact").evaluate(
        [0.1, 1.0, 0.5]
    )
    result.save(tmp_path / "r.json")
    for model in (None, Mine()):
        assert load_result(tmp_path / "r.json", model=model).params.to_dict() == result.params.to_dict()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_pdf_pages_use_one_font_type(fit, tmp_path):
    figure = plot.ancestral_tree(fit).figure
    with mpl.rc_context({"pdf.compression": 0}), PdfPages(tmp_path / "x.pdf") as pages:
        pages.savefig(figure)
    mpl.pyplot.close("all")
    assert b"\x00a" not in (tmp_path / "x.pdf").read_bytes()  # Two-byte text would not suit the one-byte font.


def test_svg_is_well_formed_and_follows_the_users_choice(fit, tmp_path, monkeypatch):
    assert fromstring(render_svg(fit)).find(".//{*}text") is not None
    (tmp_path / "matplotlibrc").write_text("svg.fonttype: path\n")
    monkeypatch.chdir(tmp_path)
    with mpl.rc_context(fname="matplotlibrc"):
        assert "<text" not in render_svg(fit)


def test_carriage_return_does_not_split_a_csv_row():
    text = format_csv(pd.DataFrame({"name": ["a\r=1+1", "b"]}))
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["name"], ["a\r=1+1"], ["b"]]
