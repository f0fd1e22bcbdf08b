"""A new kind of analysis gets its command and `--out` from one entry and a list of sections."""

import pandas as pd
import pytest

from dendropy_qbd import cli, datasets, load_result
from dendropy_qbd.cli.arguments import Command, add_output_arguments
from dendropy_qbd.cli.output_directory import MANIFEST_NAME
from dendropy_qbd.plot.canvas import ensure_axes
from dendropy_qbd.reporting.result import Result
from dendropy_qbd.reporting.sections import DataTable, Figure, Paragraph, Section, Title


class TraitMedians(Result):
    def _list_sections(self, purpose, options):
        yield Section([Title("Trait medians"), Paragraph(f"Of {len(self._state)} traits.")])
        yield Section([DataTable("medians", self._state), Figure("medians", self._draw_bars)], "Medians", "medians")

    def _draw_bars(self, ax=None):
        ax = ensure_axes(ax, None)
        ax.bar(self._state["trait"], self._state["median"])
        return ax


def add_arguments(parser):
    parser.add_argument("example")
    add_output_arguments(parser)


def run_medians(arguments):
    medians = datasets.load(arguments.example).traits.median()
    return TraitMedians(medians.rename_axis("trait").reset_index(name="median"))


@pytest.fixture(autouse=True)
def medians_command(monkeypatch):
    command = Command("medians", "find each trait's median", "EXAMPLE", "mammals", add_arguments, run_medians)
    monkeypatch.setattr(cli, "COMMANDS", [*cli.COMMANDS, command])


def test_new_command_prints_summary_and_writes_sections(tmp_path, capsys):
    assert cli.main(["medians", "mammals", "--out", str(tmp_path), "--figures", "svg"]) == 0
    printed, expected = capsys.readouterr().out, datasets.load("mammals").traits.median()
    names = {"summary.txt", "result.json", "report.html", "medians.csv", "medians.svg", MANIFEST_NAME}
    assert {path.name for path in tmp_path.iterdir()} == names
    assert pd.read_csv(tmp_path / "medians.csv", index_col="trait")["median"].to_dict() == expected.to_dict()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"{expected['body_mass']:.4g}" in text for text in (printed, page))
    assert "data:image/svg+xml" in page
    assert printed == (tmp_path / "summary.txt").read_text(encoding="utf-8")
    assert printed == load_result(tmp_path / "result.json").summary() + "\n"


def test_new_command_refuses_conflict_before_running(tmp_path, capsys):
    (tmp_path / "report.html").write_text("user data")
    assert cli.main(["medians", "mammals", "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().out == ""
    assert [path.read_text() for path in tmp_path.iterdir()] == ["user data"]
