"""Figures of several traits at once."""

from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.formatting import SIGNIFICANCE_LEVEL
from dendropy_qbd._utils.state import StateHolder, require_state
from dendropy_qbd.data.multivariate.inputs import Inputs
from dendropy_qbd.data.transforms import get_transform
from dendropy_qbd.likelihood.multivariate.problem import Posterior

from . import canvas, style
from .branch_colors import map_rates_to_colors
from .docstrings import document_figure
from .labels import Labels, format_tip_label, resolve_labeled_tips
from .tree_drawing import MAX_VECTOR_TIPS, draw_trait_space_branches

_HEIGHT = 130.0  # In millimetres, on a page.
_MARGIN = 0.05  # As a fraction of an axis.
_MAX_LABELS = 25
_MAX_LABEL_WIDTH = 80.0  # In points, as are the next two.
_LABEL_OFFSET = 3.0
_MIN_CELL_SIZE = 19.0  # The smallest cell that can show a number.
_LABEL_WIDTH_FRACTION = 0.45  # Of the axes' width, for a trait's name beside the matrix.
_MAX_CELLS_PER_COLUMN_WIDTH = 8  # Larger matrices default to the page width.
_WHITE_TEXT_THRESHOLD = 0.6  # Cells with a larger absolute correlation are dark, and get white text.


class _Components(Protocol):
    @property
    def variance(self) -> pd.Series: ...


@runtime_checkable
class MultivariateSource(Protocol):
    """What the figures read from the state of a `Multivariate`."""

    @property
    def inputs(self) -> Inputs: ...
    @property
    def posterior(self) -> Posterior: ...
    @property
    def correlations(self) -> pd.DataFrame: ...
    def compute_adjusted_means(self) -> Floats: ...
    def compute_node_scores(self) -> Floats: ...
    def compute_pca(self) -> _Components: ...


class _Dimension(NamedTuple):
    """A trait or a component."""

    title: str
    transform: str | None
    values: Floats
    """The plotted value of each node."""
    is_measured: Flags


def _resolve_dimension(state: MultivariateSource, name: str) -> _Dimension:
    """Look up `name` among the traits, and then among the principal components."""
    inputs, traits, means = state.inputs, state.inputs.sample.traits, state.compute_adjusted_means()
    is_measured = ~np.isnan(inputs.sample.values)
    if name in traits:
        index = traits.index(name)
        title = name if inputs.on is None else f"{name}, adjusted for {inputs.on.text}"
        values = inputs.get_transform(name).inverse(means[:, index])
        return _Dimension(title, inputs.transforms[name], values, is_measured[:, index])
    variance_fractions = state.compute_pca().variance
    if name not in (names := variance_fractions.index.tolist()):
        raise ModelError(f"There is no trait or component {name!r}. {format_choices(name, [*traits, *names])}")
    title = f"{name} ({variance_fractions[name]:.0%} of the variance)"
    scores = state.compute_node_scores()[:, names.index(name)]
    return _Dimension(title, None, scores, np.asarray(is_measured.all(axis=1)))


def _label_axis(ax: Axes, which: Literal["x", "y"], dimension: _Dimension) -> None:
    scale = get_transform(dimension.transform)
    low, high = scale.forward([dimension.values.min(), dimension.values.max()])
    margin = _MARGIN * (high - low)
    (ax.set_xlim if which == "x" else ax.set_ylim)(*scale.inverse(np.array([low - margin, high + margin])))
    style.configure_transformed_axis(ax, which, dimension.title, dimension.transform)


def _draw_nodes(ax: Axes, points: Floats, is_tip: Flags, is_measured: Flags) -> list[style.LegendEntry]:
    size, legend_entries = np.clip(700 / is_tip.sum(), 0.6, 9), list[style.LegendEntry]()
    for label, mask, face in (
        ("tip", is_tip & is_measured, "black"),
        ("tip with a missing value", is_tip & ~is_measured, "white"),
    ):
        if mask.any():
            x, y = points[mask].T
            dots = ax.scatter(x, y, s=size, color=face, edgecolors="black", linewidths=size / 25, gid=label)
            dots.set(zorder=3, rasterized=is_tip.sum() > MAX_VECTOR_TIPS)
            legend_entries.append((style.make_marker("o", markersize=3, color="black", mfc=face, mew=0.4), label))
    (root,) = ax.plot(*points[0], "s", color="white", markeredgecolor="black", markersize=4, zorder=4, gid="root")
    return [*legend_entries, (root, "root")]


def _label_tips(ax: Axes, state: MultivariateSource, points: Floats, labels: Labels) -> None:
    """Label tips, by default the outermost whose labels do not overlap. A label is on the outer side if it fits."""
    source, (width, height) = state.inputs.source, canvas.compute_layout_size(ax)
    positions = (ax.transData + ax.transAxes.inverted()).transform(points) * [width, height]
    centered = positions - positions[source.tips].mean(axis=0)
    distances = ((centered @ np.linalg.pinv(centered[source.tips].T @ centered[source.tips])) * centered).sum(axis=1)
    tips = sorted(resolve_labeled_tips(source, labels), key=lambda tip: -distances[tip])
    font, occupied = canvas.make_font(canvas.SMALL_FONT_SIZE, italic=True), list[Bbox]()
    for tip in tips[:_MAX_LABELS] if labels is None else tips:
        name, (x, y) = format_tip_label(source, tip, _MAX_LABEL_WIDTH), positions[tip]
        label_width = canvas.measure_text(name, canvas.SMALL_FONT_SIZE) + _LABEL_OFFSET
        is_right = x + label_width < width if centered[tip, 0] > 0 else x < label_width
        left = x if is_right else x - label_width
        box = Bbox.from_bounds(left, y - canvas.LINE_HEIGHT / 2, label_width, canvas.LINE_HEIGHT)
        if labels is None and (box.count_overlaps(occupied) or box.count_contains(np.delete(positions, tip, axis=0))):
            continue
        occupied.append(box)
        offset, side = ((_LABEL_OFFSET, 0), "left") if is_right else ((-_LABEL_OFFSET, 0), "right")
        text = ax.annotate(canvas.escape_label(name), tuple(points[tip]), offset, textcoords="offset points")
        text.set(ha=side, va="center", fontproperties=font, in_layout=False)


@document_figure
def phylomorphospace(
    fit: StateHolder[MultivariateSource],
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    width: float | None = None,
    labels: Labels = None,
) -> Axes:
    """Draw the tree in the space of two traits or components, with each node at its estimate.

    Where the model lets rates vary, each branch is coloured by its multiple of the rate matrix. Under noise or errors
    a tip stands at its estimate, not at its measurement. With `on`, every node is adjusted to the mean predictors.

    Parameters
    ----------
    fit : Multivariate
        As `multivariate` returns it.
    x, y : str, optional
        Each a trait, or a component such as "PC1". By default the first two traits.
    labels : bool or list of tips, optional
        By default the outermost tips that have room are named.
    """
    state = _require_multiple_traits(fit, "A phylomorphospace", "plot.phenogram")
    tree, multipliers = state.inputs.sample.tree, state.posterior.multipliers
    unused = (trait for trait in state.inputs.sample.traits if trait not in (x, y))
    x_dimension, y_dimension = (_resolve_dimension(state, next(unused) if name is None else name) for name in (x, y))
    resolve_labeled_tips(state.inputs.source, labels)  # Validate `labels` before creating a figure.
    points = np.column_stack([x_dimension.values, y_dimension.values])
    height = _HEIGHT * (canvas.validate_width(width, ax, canvas.PAGE_WIDTH) / canvas.PAGE_WIDTH) ** 0.5
    ax = canvas.ensure_axes(ax, width, height, canvas.PAGE_WIDTH)
    canvas.apply_print_style(ax)
    branch_colors = np.tile(colors.to_rgba(style.GRAY), (len(tree), 1))
    if multipliers is not None:
        branch_colors = map_rates_to_colors(ax, multipliers, "rate, as a multiple of the rate matrix")
    segments = canvas.build_segments(points[tree.parent[1:]], points[1:])
    draw_trait_space_branches(ax, tree, segments, branch_colors[1:])
    style.draw_legend(ax, _draw_nodes(ax, points, tree.is_tip, x_dimension.is_measured & y_dimension.is_measured))
    _label_axis(ax, "x", x_dimension)
    _label_axis(ax, "y", y_dimension)
    _label_tips(ax, state, points, labels)
    return ax


def _require_multiple_traits(fit: StateHolder[MultivariateSource], figure: str, alternative: str) -> MultivariateSource:
    state = require_state(fit, MultivariateSource, "multivariate")
    if len(state.inputs.sample.traits) < 2:
        raise ModelError(f"{figure} needs two traits, and this fit has one. Add another, or see {alternative}.")
    return state


@document_figure
def correlations(fit: StateHolder[MultivariateSource], *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the evolutionary correlation of each pair of traits, as a triangle of coloured cells.

    Each cell has its number if there is room, and a star where p is below 0.05, with no allowance for the many pairs.

    Parameters
    ----------
    fit : Multivariate
        As `multivariate` returns it.
    """
    state = _require_multiple_traits(fit, "A correlation", "rate_matrix")
    inputs, pairs = state.inputs, state.correlations
    traits, size = inputs.sample.traits, len(inputs.sample.traits) - 1
    column, row = np.sort([pairs[side].map(traits.index) for side in ("trait_a", "trait_b")], axis=0)
    matrix = np.full((size, size), np.nan)
    matrix[row - 1, column] = pairs["estimate"]
    default_width = canvas.COLUMN_WIDTH if size <= _MAX_CELLS_PER_COLUMN_WIDTH else canvas.PAGE_WIDTH
    ax = canvas.ensure_axes(ax, width, canvas.validate_width(width, ax, default_width), default_width)
    canvas.apply_print_style(ax)
    edges = np.arange(size + 1) - 0.5
    cells = ax.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="white", linewidth=0.5)
    max_label_width = _LABEL_WIDTH_FRACTION * canvas.get_axes_size(ax)[0]
    tick_labels = [canvas.truncate_label(inputs.format_trait(trait), max_label_width) for trait in traits]
    ax.set_xticks(range(size), tick_labels[:-1], rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(size), tick_labels[1:])
    ax.set(ylim=(edges[-1], edges[0]), frame_on=False)
    ax.tick_params(length=0)
    colorbar = style.draw_colorbar(ax, cells, f"evolutionary correlation (* p < {SIGNIFICANCE_LEVEL})")
    colorbar.set_ticks([-1, -0.5, 0, 0.5, 1])
    shows_numbers = canvas.compute_layout_size(ax)[0] / size >= _MIN_CELL_SIZE
    font = canvas.make_font(canvas.SMALL_FONT_SIZE)
    for x, y, estimate, p_value in zip(column, row - 1, pairs["estimate"], pairs["p_value"], strict=True):
        number = f"{estimate:.2f}".replace("-", "−") if shows_numbers else ""
        text = f"{number}*" if p_value < SIGNIFICANCE_LEVEL else number
        color = "white" if abs(estimate) > _WHITE_TEXT_THRESHOLD else "black"
        ax.text(x, y, text, ha="center", va="center", color=color, fontproperties=font)
    return ax
