"""Figures sized in millimeters that save editable text, and the measuring and fitting of labels in points."""

import math
import re
import textwrap
import warnings
from functools import cache
from numbers import Real
from typing import IO

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path
lazy import matplotlib.pyplot as plt

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd.io.text.files import PathLike

SMALL_FONT_SIZE = 6.0
FONT_SIZE = 7.0
LARGE_FONT_SIZE = 8.0
LINE_HEIGHT = 6.8  # The minimum distance between two labels.
_CONTROL_CHARACTERS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ufffe\uffff]")
_HINTING_FACTOR = 1.05  # On a screen, glyphs are widened to whole pixels.
# For the scripts that Matplotlib's own font lacks.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei", "Droid Sans Fallback")


@cache
def _find_fallback_fonts() -> list[str]:
    installed = {entry.name for entry in fontManager.ttflist}
    return [name for name in _FALLBACK_FONTS if name in installed]


def get_font_families() -> list[str]:
    return [*mpl.rcParams["font.family"], *_find_fallback_fonts()]


def make_font(size: float, italic: bool = False) -> FontProperties:
    return FontProperties(family=get_font_families(), size=size, style="italic" if italic else "normal")


def escape_label(text: object) -> str:
    """Escape `text` so that Matplotlib does not parse it as mathtext and SVG can store it."""
    return _CONTROL_CHARACTERS.sub(" ", str(text)).replace("$", r"\$")


def measure_text(text: str, size: float) -> float:
    """Return the width of one line of `text`, in points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A missing glyph is reported when it is drawn.
        return _HINTING_FACTOR * text_to_path.get_text_width_height_descent(text, make_font(size), ismath=False)[0]


def truncate_text(text: str, size: float, max_width: float) -> str:
    """Truncate `text` to one line of `max_width` points.

    The middle is removed, as names often differ only at the end.
    """
    text = " ".join(text.split())
    truncated, kept_count = text, len(text)
    while kept_count > 2 and (text_width := measure_text(truncated, size)) > max_width:
        kept_count = max(2, min(kept_count - 1, int(kept_count * max_width / text_width)))
        truncated = f"{text[: kept_count - kept_count // 2]}…{text[-(kept_count // 2) :]}"
    return truncated


def wrap_text(text: str, size: float, max_width: float) -> str:
    """Wrap `text` to lines of at most `max_width` points."""
    lines, line_length = [text], len(text)
    while line_length > 1 and (text_width := max(measure_text(line, size) for line in lines)) > max_width:
        line_length = max(1, min(line_length - 1, int(line_length * max_width / text_width)))
        lines = textwrap.wrap(text, line_length) or [""]
    return "\n".join(lines)


def truncate_label(text: str, max_width: float, size: float = FONT_SIZE) -> str:
    return escape_label(truncate_text(text, size, max_width))


def wrap_label(text: str, max_width: float, size: float = FONT_SIZE) -> str:
    return escape_label(wrap_text(text, size, max_width))


def build_segments(starts: Floats, ends: Floats) -> list[Floats]:
    """Return a line segment from each point of `starts` to that of `ends`, for a `LineCollection`."""
    return list(np.stack([starts, ends], axis=1))


COLUMN_WIDTH = 85.0
PAGE_WIDTH = 170.0
MAX_HEIGHT = 225.0  # The height of a journal page, minus a short caption.
_WIDTH_LIMITS = (50, 2000)
_DOTS_PER_INCH = 400
_AXIS_LINE_WIDTH = 0.6


def _is_user_setting(setting: str) -> bool:
    """Return whether the user's matplotlibrc sets `setting`.

    `rcParams` cannot distinguish an explicit default value.
    """
    settings_file = mpl.matplotlib_fname()
    is_user_file = not settings_file.startswith(mpl.get_data_path())
    return is_user_file and setting in mpl.rc_params_from_file(settings_file, use_default_template=False)


def _get_editable_text_settings(target: object) -> dict[str, object]:
    settings: dict[str, object] = {"ps.fonttype": 42}
    if not isinstance(target, PdfPages):  # PdfPages embeds its fonts on closing, under the user's setting.
        settings["pdf.fonttype"] = 42
    if not _is_user_setting("svg.fonttype"):
        settings["svg.fonttype"] = "none"
    return settings


class JournalFigure(Figure):
    """A figure that applies font and dpi settings only during `savefig`, leaving the user's `rcParams` unchanged."""

    def savefig(self, fname: PathLike | IO[bytes] | IO[str], **options: object) -> None:
        with mpl.rc_context(_get_editable_text_settings(fname)):  # type: ignore[arg-type]
            if mpl.rcParams["savefig.dpi"] == "figure":
                options.setdefault("dpi", _DOTS_PER_INCH)
            super().savefig(fname, **options)  # type: ignore[arg-type]


def validate_width(width: float | None, ax: Axes | None, default: float) -> float:
    if width is None:
        return default
    if ax is not None:
        raise ModelError("width= sizes a new figure, and ax= draws on one of yours. Give one or the other.")
    if not isinstance(width, Real) or not _WIDTH_LIMITS[0] <= width <= _WIDTH_LIMITS[1]:
        raise ModelError(
            f"width is {width!r}, but must be in millimetres, from {_WIDTH_LIMITS[0]} to {_WIDTH_LIMITS[1]}. "
            f"A journal's column is about {COLUMN_WIDTH:g}, and its page {PAGE_WIDTH:g}."
        )
    return float(width)


def ensure_axes(
    ax: Axes | None, width: float | None, height: float | None = None, default_width: float = COLUMN_WIDTH
) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None. Sizes are in millimeters."""
    width = validate_width(width, ax, default_width)
    if ax is None:
        height = height or 0.75 * math.sqrt(COLUMN_WIDTH * width)
        figure = plt.figure(figsize=(width / 25.4, height / 25.4), layout="constrained", FigureClass=JournalFigure)
        ax = figure.add_subplot()
        apply_print_style(ax)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def apply_print_style(ax: Axes) -> None:
    ax.tick_params(
        which="both", labelsize=FONT_SIZE, labelfontfamily=get_font_families(), width=_AXIS_LINE_WIDTH, pad=2
    )
    ax.tick_params(length=2.5)
    ax.tick_params(which="minor", length=1.5)
    for spine in ax.spines.values():
        spine.set_linewidth(_AXIS_LINE_WIDTH)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontproperties(make_font(FONT_SIZE))
        axis.get_offset_text().set_fontsize(FONT_SIZE)


def get_axes_size(ax: Axes) -> tuple[float, float]:
    """Return the width and height of `ax` in points."""
    points = 72 / ax.figure.dpi
    return ax.bbox.width * points, ax.bbox.height * points


def compute_layout_size(ax: Axes) -> tuple[float, float]:
    """Run the layout engine, and return the size of `ax` that remains after the legend and axis labels."""
    figure = ax.figure
    if isinstance(figure, JournalFigure) and (engine := figure.get_layout_engine()):
        engine.execute(figure)
    return get_axes_size(ax)


def set_height(ax: Axes, points: float, max_height: float = MAX_HEIGHT) -> None:
    """Resize a `JournalFigure` so that `ax` is `points` high, up to a figure height of `max_height` millimeters."""
    figure = ax.figure
    if isinstance(figure, JournalFigure):
        requested_height = figure.get_figheight() + (points - compute_layout_size(ax)[1]) / 72
        figure.set_figheight(min(requested_height, max_height / 25.4))
