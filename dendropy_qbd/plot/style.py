"""Legends, colorblind-safe palettes and trait axes that all figures share."""

from collections.abc import Sequence
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import colors, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colorbar import Colorbar
from matplotlib.lines import Line2D

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd.data.study import Study

from . import canvas

SEQUENTIAL_COLORMAP = "viridis"
# Okabe and Ito's palette.
CATEGORICAL_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
BLUE = CATEGORICAL_COLORS[0]
ORANGE = CATEGORICAL_COLORS[1]
GRAY = "#666666"
MID_GRAY = "#BBBBBB"
PALE_GRAY = "#E8E8E8"
_BAND_OPACITY = 0.2

type LegendEntry = tuple[Artist, str]
"""An entry of a legend."""

# The ratios of the ends of a logarithmic axis above which it is ticked at powers of ten, or at 1, 2 and 5 times those.
_WIDE_RATIO = 300
_MODERATE_RATIO = 8
_MAX_TICKS = 8
_TICK_SPACING = 8  # In points.
_LEGEND_HANDLE_WIDTH = 24  # The points that an entry of a legend needs besides its text.
_LEGEND_MARGIN = 36  # The points that the labels of a vertical axis may take from a legend.
_COLORBAR_SIZE = (150, 5)  # In points.


def get_distinct_colors(count: int) -> Floats:
    if count <= len(CATEGORICAL_COLORS):
        return colors.to_rgba_array(CATEGORICAL_COLORS[:count])
    return mpl.colormaps[SEQUENTIAL_COLORMAP](np.linspace(0, 1, count))


def make_marker(marker: str, **properties: Any) -> Line2D:
    """Make the legend handle of a marker."""
    return Line2D([], [], linestyle="", marker=marker, **properties)


def set_log_ticks(axis: Axis, low: float, high: float, points: float | None = None) -> None:
    """Set decimal tick labels on a logarithmic `axis`, as many as fit. `points` overrides its length before layout."""
    width, height = canvas.get_axes_size(axis.axes)
    widest = max(canvas.measure_text(f"{10.0 ** np.floor(np.log10(end)):,g}", canvas.FONT_SIZE) for end in (low, high))
    capacity = (points or width) / (widest + _TICK_SPACING) if isinstance(axis, XAxis) else height / (3 * _TICK_SPACING)
    max_ticks = int(np.clip(capacity, 2, _MAX_TICKS))
    if high > _MODERATE_RATIO * low:
        decades = np.log10(high / low)
        multiples: tuple[int, ...] = (1, 2, 5) if high <= _WIDE_RATIO * low and 3 * decades <= max_ticks + 1 else (1,)
        if multiples == (1,) and decades < 2:
            multiples = (1, 3)
        stride = 1 if len(multiples) > 1 else int(np.ceil(decades / max_ticks))
        powers = np.arange(stride * np.floor(np.log10(low) / stride), np.log10(high) + 1, stride)
        axis.set_major_locator(ticker.FixedLocator(np.outer(10**powers, multiples).ravel().tolist()))
    else:
        axis.set_major_locator(ticker.MaxNLocator(max_ticks - 1, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def set_log_scale(ax: Axes, which: Literal["x", "y"], limits: tuple[float, float] | None = None) -> None:
    """Make an axis logarithmic, with decimal tick labels. Call this after drawing, or give its `limits`."""
    ax.set(**{f"{which}scale": "log"})
    if limits:
        ax.set(**{f"{which}lim": limits})
    axis = ax.xaxis if which == "x" else ax.yaxis
    set_log_ticks(axis, *sorted(axis.get_view_interval()))


def configure_trait_axis(ax: Axes, study: Study, which: Literal["x", "y"] = "x") -> None:
    configure_transformed_axis(ax, which, study.records.name, study.options.transform)


def configure_transformed_axis(ax: Axes, which: Literal["x", "y"], title: str, transform: str | None) -> None:
    """Label an axis in the trait's original units, spaced by `transform`. Call this after drawing."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    if transform == "sqrt":
        set_scale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda y: y * np.abs(y)))
    elif transform == "logit":
        set_scale("logit")
        axis.set_minor_formatter(ticker.NullFormatter())
    elif transform:
        set_log_scale(ax, which)
    set_axis_label(ax, which, title)


def set_axis_label(ax: Axes, which: Literal["x", "y"], title: str) -> None:
    """Set the axis label to `title`, escaped and wrapped to the length of the axis."""
    axis, max_width = ax.xaxis if which == "x" else ax.yaxis, canvas.get_axes_size(ax)["xy".index(which)]
    axis.set_label_text(canvas.wrap_label(title, max_width))


def format_rate_label(study: Study) -> str:
    return f"rate σ² of {study.trait_label}"


def draw_band(ax: Axes, x: Floats, lower: Floats, upper: Floats) -> LegendEntry:
    """Draw the 95% band around a fitted line, and return its legend entry."""
    return ax.fill_between(x, lower, upper, color=BLUE, alpha=_BAND_OPACITY, linewidth=0), "95% band"


def _get_colorbar_length(ax: Axes) -> float:
    return min(_COLORBAR_SIZE[0], 0.9 * canvas.get_axes_size(ax)[0])


def draw_colorbar(ax: Axes, mappable: mpl.cm.ScalarMappable, title: str) -> Colorbar:
    """Draw a horizontal color bar below `ax`."""
    width, height = canvas.get_axes_size(ax)
    length, thickness = _get_colorbar_length(ax), _COLORBAR_SIZE[1]
    # A layout engine reserves space for the axis labels. Without one, `padding` must include them.
    padding = 4 if ax.figure.get_layout_engine() else 40
    colorbar = ax.figure.colorbar(
        mappable, ax=ax, location="bottom", shrink=length / width, aspect=length / thickness, pad=padding / height
    )
    canvas.apply_print_style(colorbar.ax)
    colorbar.ax.set_xlabel(canvas.wrap_label(title, width))
    return colorbar


def draw_log_colorbar(ax: Axes, mappable: mpl.cm.ScalarMappable, title: str) -> None:
    set_log_ticks(draw_colorbar(ax, mappable, title).ax.xaxis, *mappable.get_clim(), _get_colorbar_length(ax))


def draw_trait_colorbar(ax: Axes, study: Study, values: Floats) -> colors.Normalize:
    """Draw a color bar that spans the transformed `values` and at least one level, and return its norm."""
    norm = colors.Normalize(np.nanmin(values), max(np.nanmax(values), np.nanmin(values) + study.data.grid.width))
    scale, name = study.transform, study.records.name
    low, high = scale.inverse(np.array([norm.vmin, norm.vmax]))
    if study.options.transform in ("log", "log10"):
        draw_log_colorbar(ax, mpl.cm.ScalarMappable(colors.LogNorm(low, high), SEQUENTIAL_COLORMAP), name)
    else:
        display_norm = colors.FuncNorm((scale.forward, scale.inverse), low, high) if study.options.transform else norm
        draw_colorbar(ax, mpl.cm.ScalarMappable(display_norm, SEQUENTIAL_COLORMAP), name)
    return norm


def draw_legend(ax: Axes, entries: Sequence[LegendEntry], title: str | None = None) -> None:
    """Draw a legend above `ax`, where it hides no data, in as many columns as fit."""
    if not entries:
        return
    max_width = canvas.get_axes_size(ax)[0]
    if isinstance(ax.figure, canvas.JournalFigure):
        max_width = 72 * ax.figure.get_figwidth() - _LEGEND_MARGIN
    texts = [canvas.wrap_text(text, canvas.FONT_SIZE, max_width - _LEGEND_HANDLE_WIDTH) for _, text in entries]
    widths = [
        _LEGEND_HANDLE_WIDTH + max(canvas.measure_text(line, canvas.FONT_SIZE) for line in text.split("\n"))
        for text in texts
    ]
    column_count = len(entries)
    while column_count > 1 and sum(column.max() for column in np.array_split(widths, column_count)) > max_width:
        column_count -= 1
    ax.legend(
        [handle for handle, _ in entries],
        [canvas.escape_label(text) for text in texts],
        title=title and canvas.wrap_label(title, canvas.get_axes_size(ax)[0]),
        prop=canvas.make_font(canvas.FONT_SIZE),
        title_fontproperties=canvas.make_font(canvas.FONT_SIZE),
        ncols=column_count,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        borderpad=0,
        borderaxespad=0.4,
        handlelength=1.6,
        handletextpad=0.5,
        columnspacing=1.2,
        labelspacing=0.35,
    )
