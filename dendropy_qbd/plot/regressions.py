"""Figures of a regression: its fitted curves, and the checks of its residuals."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
lazy from scipy.special import ndtri

from dendropy_qbd._utils.arrays import Flags, Floats
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.state import StateHolder, require_state
from dendropy_qbd.data.discrete import BINARY, COUNT
from dendropy_qbd.data.formulas.design import Design, fill_typical_values, is_factor
from dendropy_qbd.data.formulas.family_descriptions import describe_family
from dendropy_qbd.io.text.names import to_name

from . import canvas, style
from .docstrings import document_figure

_POINT_COUNT = 60
_BAND_OPACITY = 0.18
_SMALL_MARKER_TIP_COUNT = 500
_JITTER_WIDTH = 0.7  # As a fraction of the distance between two levels on the axis.
_ROW_HEIGHT = 0.025  # The offset of a group's zeros or ones, in units of probability.
_MAX_LINEAR_COUNT = 30


class ResidualScores(NamedTuple):
    """The residuals of the fitted rows. They are standard normal, or for a discrete response Pearson's."""

    names: pd.Index
    fitted: Floats
    residuals: Floats
    is_influential: Flags
    are_independent: bool

    def select_rows(self, mask: Flags) -> ResidualScores:
        return ResidualScores(
            self.names[mask], self.fitted[mask], self.residuals[mask], self.is_influential[mask], self.are_independent
        )


@runtime_checkable
class RegressionSource(Protocol):
    """What the figures read from the state of a `Regression`."""

    @property
    def design(self) -> Design: ...
    @property
    def coefficients(self) -> Floats: ...
    def predict_mean_response(self, matrix: Floats, offset: Floats) -> dict[str, Floats]: ...
    def compute_residual_scores(self) -> ResidualScores: ...


class Curve(NamedTuple):
    """The fitted curve for one level of the factor, or for all tips. Along a factor, `x` indexes its levels."""

    level: str | None
    x: Floats
    mean: Floats
    lower: Floats
    upper: Floats
    tip_mask: Flags
    """The used rows that belong to this curve."""


class EffectView:
    """The effect of the column `x`, with a curve for each level of the column `by`."""

    def __init__(self, state: RegressionSource, x: str | None, by: str | None) -> None:
        self._state, self._rows = state, state.design.rows
        formula = state.design.formula
        column_names = formula.predictor_columns
        if not column_names:
            raise ModelError(f"{formula.text} has no predictor to draw against. Add one to the formula.")
        self._factors = [column_name for column_name in column_names if is_factor(state.design, column_name)]
        numeric = [column_name for column_name in column_names if column_name not in self._factors]
        self.x = self._resolve_column(x, column_names, "x") if x is not None else [*numeric, *column_names][0]
        other_factors = [column_name for column_name in self._factors if column_name != self.x]
        self.by = self._resolve_column(by, other_factors, "by") if by is not None else next(iter(other_factors), None)
        self.fixed_columns = [column_name for column_name in column_names if column_name not in (self.x, self.by)]
        self.x_levels = self._list_levels(self.x) if self.x in self._factors else None
        self.is_logarithmic = any(
            predictor.log_base and predictor.columns == [self.x] for predictor in formula.predictors.values()
        )

    def _resolve_column(self, name: str, column_names: list[str], argument_name: str) -> str:
        """Resolve `name`, which is a column or a predictor of the formula such as "log(mass)", to a column name."""
        predictor = self._state.design.formula.predictors.get(name)
        column_name = predictor.columns[0] if predictor else name
        if column_name not in column_names:
            kind = "a predictor" if argument_name == "x" else "another factor"
            raise ModelError(
                f"{argument_name} is {name!r}, which is not {kind} of this regression. "
                f"{format_choices(name, column_names)}"
            )
        return column_name

    def _list_levels(self, column_name: str) -> pd.Series:
        return self._rows[column_name].drop_duplicates().sort_values()

    def _build_typical_design(self, rows: pd.DataFrame) -> tuple[Floats, Floats]:
        """Return the design matrix and the offset of `rows`, with `fixed_columns` at their typical values."""
        rows = fill_typical_values(self._state.design, rows, self.fixed_columns)
        formula = self._state.design.formula
        return formula.build_matrix(rows), formula.compute_offset(rows)

    @property
    def points(self) -> tuple[Floats, Floats]:
        """Each tip's x coordinate, and its response adjusted to the typical values of `fixed_columns`.

        A binary response cannot be adjusted.
        """
        design, column = self._state.design, self._rows[self.x]
        x = column.to_numpy() if self.x_levels is None else pd.Index(self.x_levels).get_indexer(pd.Index(column))
        matrix, offset = self._build_typical_design(self._rows)
        adjustment = offset - design.offset + (matrix - design.matrix) @ self._state.coefficients
        if design.family == BINARY:
            return x.astype(float), design.response
        if design.family == COUNT:
            return x.astype(float), design.response * np.exp(adjustment)
        return x.astype(float), design.response + adjustment

    def _build_curve(self, level: str | None, tip_mask: Flags) -> Curve:
        """Build the curve for `level`, over the range of the tips in `tip_mask` only."""
        level_rows = self._rows[tip_mask]
        if self.x_levels is None:
            make_grid = np.geomspace if self.is_logarithmic else np.linspace
            x = make_grid(level_rows[self.x].min(), level_rows[self.x].max(), _POINT_COUNT)
            rows = level_rows.iloc[[0] * _POINT_COUNT].reset_index(drop=True).assign(**{self.x: x})
        else:
            rows = level_rows.drop_duplicates(self.x)
            x = pd.Index(self.x_levels).get_indexer(pd.Index(rows[self.x])).astype(float)
        matrix, offset = self._build_typical_design(rows)
        return Curve(level, x, **self._state.predict_mean_response(matrix, offset), tip_mask=tip_mask)

    @property
    def curves(self) -> list[Curve]:
        if self.by is None:
            return [self._build_curve(None, np.ones(len(self._rows), dtype=bool))]
        return [
            self._build_curve(to_name(level), (self._rows[self.by] == level).to_numpy())
            for level in self._list_levels(self.by)
        ]


def _get_log_base(design: Design) -> float | None:
    """Return the base of a logarithmic response, or None."""
    return None if design.family else design.formula.response.log_base


def _get_marker_size(tip_count: int) -> float:
    return 9 if tip_count < _SMALL_MARKER_TIP_COUNT else 2


def _configure_count_axis(ax: Axes, which: Literal["x", "y"], max_count: float) -> None:
    """Use a symlog scale, which can show 0, if `max_count` exceeds `_MAX_LINEAR_COUNT`."""
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    if max_count > _MAX_LINEAR_COUNT:
        set_scale("symlog", linthresh=1, linscale=0.5)
        axis.set_major_formatter("{x:,.12g}")
        ax.autoscale(axis=which)


def _get_inverse_transform(design: Design) -> Callable[[Floats], Floats]:
    base = _get_log_base(design)
    return np.asarray if base is None else lambda values: np.power(base, values)


def _label_axes(ax: Axes, view: EffectView, design: Design) -> None:
    """Label both axes. A log-transformed column gets a logarithmic axis in its original units."""
    if view.x_levels is not None:
        level_width = canvas.get_axes_size(ax)[0] / len(view.x_levels)
        names = [canvas.escape_label(to_name(level)) for level in view.x_levels]
        is_crowded = max(canvas.measure_text(name, canvas.FONT_SIZE) for name in names) > _JITTER_WIDTH * level_width
        ax.set_xticks(range(len(names)), names, rotation=30 * is_crowded, ha="right" if is_crowded else "center")
    elif view.is_logarithmic:
        style.set_log_scale(ax, "x")
    if design.family == BINARY:
        ax.set_yticks(np.linspace(0, 1, 5))
    elif design.family == COUNT:
        _configure_count_axis(ax, "y", ax.get_ylim()[1])
    elif _get_log_base(design):
        style.set_log_scale(ax, "y")
    terms = describe_family(design)
    title = design.formula.response.columns[0] if _get_log_base(design) else terms.axis_label
    if view.fixed_columns:
        title += terms.adjusted_axis_suffix.format(held=format_list(view.fixed_columns))
    style.set_axis_label(ax, "x", view.x)
    style.set_axis_label(ax, "y", title)


@document_figure
def regression(
    fit: StateHolder[RegressionSource],
    x: str | None = None,
    *,
    by: str | None = None,
    ax: Axes | None = None,
    width: float | None = None,
) -> Axes:
    """Draw the tips, the fitted line and its 95% band, with a colour for each level of a factor.

    Any further predictors are held at their median or commonest level, and the points are adjusted to match.
    For a binary or count response the curve is the probability or the expected count. Zeros and ones are not
    adjusted, and lie in a row for each group, below 0 and above 1.

    Parameters
    ----------
    fit : Regression
        As `regress` returns it.
    x : str, optional
        The predictor's column to draw along. By default the first that is continuous.
    by : str, optional
        The factor that gives the colours. By default the first.
    """
    state = require_state(fit, RegressionSource, "regress")
    view, design = EffectView(state, x, by), state.design
    ax, inverse_transform = canvas.ensure_axes(ax, width), _get_inverse_transform(design)
    (x_values, values), curves, legend_entries = view.points, view.curves, []
    size = _get_marker_size(len(x_values))
    for index, (curve, color) in enumerate(zip(curves, style.get_distinct_colors(len(curves)), strict=True)):
        tip_x, color = x_values[curve.tip_mask], tuple(color)
        mean, lower, upper = map(inverse_transform, (curve.mean, curve.lower, curve.upper))
        if view.x_levels is None:
            ax.fill_between(curve.x, lower, upper, color=color, alpha=_BAND_OPACITY, linewidth=0)
            ax.plot(curve.x, mean, color=color, linewidth=1, zorder=4)
        else:
            group_width = _JITTER_WIDTH / len(curves)
            offset = group_width * (index + 0.5) - _JITTER_WIDTH / 2
            tip_x = tip_x + offset + group_width * np.random.default_rng(index).uniform(-0.3, 0.3, len(tip_x))
            ax.vlines(curve.x + offset, lower, upper, color="black", linewidth=0.8, zorder=4)
            ax.plot(curve.x + offset, mean, "_", color="black", markersize=7, zorder=4)
        tip_y = inverse_transform(values[curve.tip_mask])
        if design.family == BINARY:
            tip_y = tip_y + (2 * tip_y - 1) * _ROW_HEIGHT * (1 + index * (view.x_levels is None))
        ax.scatter(tip_x, tip_y, s=size, color=color, alpha=0.7, linewidths=0, zorder=3)
        if curve.level is not None:
            legend_entries.append((Line2D([], [], marker="o", markersize=3, linewidth=1, color=color), curve.level))
    style.draw_legend(ax, legend_entries, view.by)
    _label_axes(ax, view, design)
    return ax


_DIAGNOSTICS_HEIGHT = 70.0  # In millimetres, at the width of a page.
_MAX_VECTOR_POINTS = 5000
_MAX_LABELS = 10
_LABEL_WIDTH_FRACTION = 0.45  # Of a panel's width.
_LABEL_OFFSET = 5.0  # In points.
_MAX_BINS, _MIN_BIN_SIZE = 10, 12


def _compute_normal_quantiles(residuals: Floats) -> Floats:
    """Return the normal quantile of each residual, at Blom's plotting positions."""
    ranks = residuals.argsort().argsort() + 1
    return np.asarray(ndtri((ranks - 3 / 8) / (len(residuals) + 1 / 4)))


def _add_right_panel(ax: Axes, *, shares_y: bool = True) -> Axes:
    """Shrink `ax` to its left half, and return new axes in the right half."""
    if (cell := ax.get_subplotspec()) is None:
        left, right = ax.get_position().splitx(0.5)
        ax.set_position(left)
        right_ax = ax.figure.add_axes(right.bounds, sharey=ax if shares_y else None)
    else:
        halves = cell.subgridspec(1, 2)
        ax.set_subplotspec(halves[0])
        right_ax = ax.figure.add_subplot(halves[1], sharey=ax if shares_y else None)
    if isinstance(ax.figure, canvas.JournalFigure):
        canvas.apply_print_style(right_ax)
    right_ax.tick_params(labelleft=not shares_y)
    return canvas.ensure_axes(right_ax, None)


def _draw_points(ax: Axes, x: Floats, scores: ResidualScores) -> None:
    y, mask = scores.residuals, scores.is_influential
    size, is_dense = _get_marker_size(len(x)), len(x) > _MAX_VECTOR_POINTS
    ax.scatter(x[~mask], y[~mask], s=size, color=style.BLUE, alpha=0.6, linewidths=0, rasterized=is_dense)
    ax.scatter(x[mask], y[mask], s=16, color=style.ORANGE, edgecolors="black", linewidths=0.4, zorder=3)
    ax.margins(0.06)


def _label_points(ax: Axes, x: Floats, scores: ResidualScores) -> None:
    """Label the most extreme influential points. Each label moves toward y = 0 until it overlaps no earlier label."""
    if not (mask := scores.is_influential).any():
        return
    x, y, names = x[mask], scores.residuals[mask], scores.names[mask].str.replace("_", " ")
    (width, height), (low, high) = canvas.compute_layout_size(ax), ax.get_ylim()
    y_points, x_center = height * (y - low) / (high - low), np.mean(ax.get_xlim())
    occupied: list[float] = []
    for index in np.argsort(-np.abs(y))[:_MAX_LABELS]:
        label_y, side = y_points[index], 1 if x[index] < x_center else -1
        while any(abs(label_y - other) < canvas.LINE_HEIGHT for other in occupied):
            label_y -= np.copysign(1.0, y[index])
        occupied.append(label_y)
        ax.annotate(
            canvas.truncate_label(names[index], _LABEL_WIDTH_FRACTION * width, canvas.SMALL_FONT_SIZE),
            (x[index], y[index]),
            (2 * side * _LABEL_OFFSET, label_y - y_points[index]),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontproperties=canvas.make_font(canvas.SMALL_FONT_SIZE, italic=True),
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops={"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "relpos": (side < 0, 0.5)},
        ).set_in_layout(False)


def draw_scores(state: RegressionSource, scores: ResidualScores, ax: Axes) -> None:
    scores = scores.select_rows(np.isfinite(scores.residuals))
    right_ax, quantiles = _add_right_panel(ax), _compute_normal_quantiles(scores.residuals)
    ax.axhline(0, color=style.GRAY, linewidth=0.6)
    right_ax.axline((0, 0), slope=1, color=style.GRAY, linewidth=0.6)
    style.set_axis_label(ax, "x", f"Fitted {state.design.formula.response.text}")
    style.set_axis_label(right_ax, "x", "Normal quantile")
    style.set_axis_label(ax, "y", "Independent residual" if scores.are_independent else "Residual, as a normal score")
    _draw_points(ax, scores.fitted, scores)
    _draw_points(right_ax, quantiles, scores)
    _label_points(ax, scores.fitted, scores)
    _label_points(right_ax, quantiles, scores)


def _draw_bins(ax: Axes, expected: Floats, observed: Floats, variances: Floats) -> None:
    """Draw binned means, with error bars around the diagonal that treat the tips of a bin as independent."""
    count = int(np.clip(len(expected) // _MIN_BIN_SIZE, 1, _MAX_BINS))
    bins = np.array_split(np.argsort(expected), count)
    x, y = (np.array([values[indices].mean() for indices in bins]) for values in (expected, observed))
    half_width = np.array([2 * np.sqrt(variances[indices].sum()) / len(indices) for indices in bins])
    ax.plot(x, x, color=style.GRAY, linewidth=0.6)
    upper = (x + half_width).clip(max=max(observed.max(), x.max()))
    ax.vlines(x, (x - half_width).clip(0), upper, style.GRAY, linewidth=0.6)
    ax.scatter(x, y, s=14, color=style.BLUE, linewidths=0, zorder=3)


def draw_calibration(state: RegressionSource, ax: Axes) -> None:
    """Draw each tip of a binary or count response against its prediction from the predictors and the other tips."""
    scores, quantity = state.compute_residual_scores(), describe_family(state.design).quantity
    finite_mask = np.isfinite(scores.residuals)
    scores, observed = scores.select_rows(finite_mask), state.design.response[finite_mask]
    expected, right_ax = scores.fitted, _add_right_panel(ax, shares_y=False)
    sds = np.divide(observed - expected, scores.residuals, np.zeros(len(expected)), where=scores.residuals != 0)
    ax.axhline(0, color=style.GRAY, linewidth=0.6)
    _draw_points(ax, expected, scores)
    _draw_bins(right_ax, expected, observed, sds**2)
    for panel in (ax, right_ax):
        _configure_count_axis(panel, "x", expected.max())
        style.set_axis_label(panel, "x", f"{quantity.capitalize()}, given the other tips")
    _configure_count_axis(right_ax, "y", expected.max())
    style.set_axis_label(ax, "y", "Pearson residual")
    style.set_axis_label(right_ax, "y", "Observed mean of a bin of tips")
    _label_points(ax, expected, scores)


def diagnostics(fit: StateHolder[RegressionSource], *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the independent residuals against the fitted values and against normal quantiles.

    Each is a tip's departure from what the tips before it in the tree predict, in standard deviations. The tips on
    which a finding rests, or that are out of line, are named, and come after their relatives. Under hidden regimes,
    jumps or outliers, each is the normal score of the tip given all the others, and those of sisters are related.

    A binary or count response has no normal residuals. There the left panel has each tip's Pearson residual from what
    the other tips suggest, and the right has the observed against the expected mean, in bins of tips.

    Parameters
    ----------
    fit : Regression
        As `regress` returns it. Of many trees, the first is used.
    ax : matplotlib.axes.Axes, optional
        Their room is divided between the two panels. By default those of a new figure.
    width : float, optional
        Of a new figure, in millimetres.

    Returns
    -------
    matplotlib.axes.Axes
        The left panel. Save both with `.figure.savefig(path)`.
    """
    state = require_state(fit, RegressionSource, "regress")
    ax = canvas.ensure_axes(ax, width, _DIAGNOSTICS_HEIGHT, canvas.PAGE_WIDTH)
    if state.design.family:
        draw_calibration(state, ax)
    else:
        draw_scores(state, state.compute_residual_scores(), ax)
    return ax
