"""`Result`, the base class of every analysis. A subclass lists its sections, and all outputs are made from them.

A command prints `list_printed_texts(result, options)`, and `--out` writes `list_files(result, options)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn, cast

from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.state import StateHolder
from dendropy_qbd.inference.intervals import Calibration
from dendropy_qbd.io.text.files import PathLike, write_text

from .sections import DataTable, Figure, File, FileBlock, Message, Section
from .storage import encode_sections
from .text import Text, render_text
lazy from .html import render_page

type Purpose = Literal["summary", "report", "files"]
STORED_PURPOSES: tuple[Purpose, ...] = ("summary", "report")
_STORED_RESULT_REMEDY = (
    "Its file holds only the summary and the report. Run the analysis again; to keep a fit, save comparison[name]."
)


@dataclass(frozen=True)
class OutputOptions:
    """The options of a command that change its outputs. Use one instance for all the outputs of a run."""

    is_command: bool = False
    """Whether the summary of a comparison goes on to describe the model to report."""
    calibration: Calibration | None = None
    """If set, intervals are calibrated by simulation."""
    adequacy: bool = False
    """Whether a command prints the adequacy table, and writes it as `adequacy.csv`."""
    against: float | None = None
    """The value against which the slopes of a regression are tested."""
    progress: bool | None = None
    cache: dict[object, Any] = field(default_factory=dict)
    """Expensive values that several outputs share."""


class Result[State](StateHolder[State], ABC):
    """The result of an analysis."""

    _has_documents = True
    """Whether `--out` writes the summary, the saved result and the report, besides the result's own files."""

    @abstractmethod
    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        """List the sections. A subclass may ignore `purpose`, or use it to skip work that the output does not need."""

    def _get_saved_result(self) -> Result | None:
        """Return the result that `--out` saves as `result.json`, if any."""
        return self

    def _list_printed_texts(self, options: OutputOptions) -> Iterator[str | Message]:
        """Yield what a command prints. It prints the first text before it writes any file, and the others after."""
        yield format_summary(self, options)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self) -> Text:
        """Summarize the result as text.

        Returns
        -------
        str
            The data, the estimates, any ranking of models with its verdict, and the notes.
        """
        return format_summary(self, OutputOptions())

    def report(self, path: PathLike) -> None:
        """Write one HTML file that needs no network: the finding, the notes, the tables, figures and methods.

        Parameters
        ----------
        path : str or Path
            The file to write. It is replaced atomically.
        """
        write_report(self, OutputOptions(), path)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON for `load_result`.

        A fit, a regression or a fit of several traits is saved whole, with its trees and data. Of any other result,
        the summary and the report are saved.

        Parameters
        ----------
        path : str or Path
            The file to write. It is replaced atomically.
        """
        write_text(path, self._encode())

    def _encode(self) -> str:
        options = OutputOptions()
        return encode_sections({purpose: self._list_sections(purpose, options) for purpose in STORED_PURPOSES})


class StoredResult(Result[dict[Purpose, list[Section]]]):
    """What `load_result` returns for a result that was saved as its sections."""

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        return self._state.get(purpose, [])

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"This loaded result has no {name!r}. {_STORED_RESULT_REMEDY}")

    def __getitem__(self, name: str) -> NoReturn:
        raise ModelError(f"This loaded result has no model {name!r}. {_STORED_RESULT_REMEDY}")


def _list_sections(result: Result, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
    return result._list_sections(purpose, options)  # noqa: SLF001


def write_report(result: Result, options: OutputOptions, path: PathLike) -> None:
    write_text(path, render_page(_list_sections(result, "report", options)))


def format_summary(result: Result, options: OutputOptions) -> Text:
    if "summary" not in options.cache:
        options.cache["summary"] = render_text(_list_sections(result, "summary", options))
    return cast(Text, options.cache["summary"])


def list_printed_texts(result: Result, options: OutputOptions) -> Iterator[str | Message]:
    return result._list_printed_texts(options)  # noqa: SLF001


def list_files(result: Result, options: OutputOptions) -> Iterator[FileBlock]:
    """Yield all that `--out` writes: the result's own files, `summary.txt`, `result.json` and `report.html`."""
    for section in _list_sections(result, "files", options):
        yield from (block for block in section.blocks if isinstance(block, DataTable | Figure | File | Message))
    if result._has_documents:  # noqa: SLF001
        yield File("summary.txt", lambda path: write_text(path, format_summary(result, options) + "\n"))
        if (saved_result := result._get_saved_result()) is not None:  # noqa: SLF001
            yield File("result.json", saved_result.save)
        yield File("report.html", lambda path: write_report(result, options, path))
