"""A new kind of analysis gets every output by listing its sections."""

import json

import pandas as pd
import pytest

from dendropy_qbd import FileError, ModelError, compare, load_result, plot
from dendropy_qbd.reporting.result import OutputOptions, Result, list_files
from dendropy_qbd.reporting.sections import DataTable, Figure, Paragraph, Section, Table, Title, build_note_section

from ..support import DATA
from .pages import render_report


class BranchLengths(Result):
    draw_count = 0

    def _draw(self, ax):
        self.draw_count += 1
        ax.hist(list(self._state.values()))
        return ax

    def _list_sections(self, purpose, options):
        frame = pd.DataFrame(self._state.items(), columns=["taxon", "length"])
        total = Table(["Statistic", "Value"], [["total", f"{frame['length'].sum():g}"]], range(1, 2))
        yield Section([Title("Branch lengths", f"{len(frame)} tips")])
        yield Section([Paragraph("<b> is longest."), DataTable("lengths", frame), total], "By tip", "tips")
        yield Section([Figure("histogram", self._draw, "The distribution.")], "Figures")
        yield build_note_section(["Few tips."])


@pytest.fixture
def result():
    return BranchLengths({"a": 1.5, "<b>": 2.25})


def test_summary_has_text_and_tables_and_draws_nothing(result):
    assert repr(result).splitlines() == [
        "Branch lengths",
        "2 tips",
        "",
        "By tip",
        "<b> is longest.",
        "taxon length",
        "    a    1.5",
        "  <b>   2.25",
        "Statistic Value",
        "    total  3.75",
        "",
        "Notes",
        "  - Few tips.",
    ]
    assert "&lt;b&gt;" in result._repr_html_()
    assert result.draw_count == 0


def test_report_has_every_block(result, tmp_path):
    page = render_report(result, tmp_path)
    assert "<b>2.25" in page.text["lengths"]
    assert "total3.75" in page.text["tips-table"]
    assert "Few tips." in page.text["notes"]
    assert (page.tags["img"], page.tags["h1"], result.draw_count) == (1, 1, 1)


def test_files_are_the_documents_tables_and_figures(result):
    names = {block.name for block in list_files(result, OutputOptions())}
    assert names == {"summary.txt", "result.json", "report.html", "lengths", "histogram"}


def assert_round_trip(result, directory):
    result.save(directory / "saved.json")
    loaded = load_result(directory / "saved.json")
    result.report(directory / "original.html")
    loaded.report(directory / "loaded.html")
    loaded.save(directory / "resaved.json")
    assert loaded.summary() == result.summary()
    assert (directory / "loaded.html").read_bytes() == (directory / "original.html").read_bytes()
    assert (directory / "resaved.json").read_bytes() == (directory / "saved.json").read_bytes()


def test_loaded_result_has_the_same_summary_and_report(result, tmp_path):
    assert_round_trip(result, tmp_path)


def test_comparison_is_saved_as_its_sections(mammals, tmp_path, no_figures):
    assert_round_trip(compare(mammals, "body_mass", ["BM", "White"], transform="log", levels="exact"), tmp_path)


def test_loaded_result_explains_what_it_lacks(result, tmp_path):
    result.save(tmp_path / "saved.json")
    loaded = load_result(tmp_path / "saved.json")
    with pytest.raises(AttributeError, match=r"no 'verdict'.*save comparison\[name\]"):
        _ = loaded.verdict
    with pytest.raises(ModelError, match="no model 'BM'"):
        loaded["BM"]
    with pytest.raises(ModelError, match=r"what compare\(\) returns"):
        plot.comparison(loaded)


def test_first_format_of_sections_still_loads(tmp_path):
    loaded = load_result(DATA / "sections_v1.json")
    assert "The model to report is OU." in " ".join(loaded.summary().split())
    page = render_report(loaded, tmp_path)
    assert page.tags["img"] > 0
    assert "alpha" in page.text["parameters"]


def test_newer_format_version_is_refused(result, tmp_path):
    path = tmp_path / "saved.json"
    result.save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(FileError, match="format version 2"):
        load_result(path)
