"""The phenogram: the tree in the space of time and trait."""

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.state import StateHolder
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.models.parameter import Role

from . import branch_colors, canvas, style, tree_drawing
from .docstrings import document_figure
from .labels import (
    Labels,
    create_count_note,
    format_tip_label,
    measure_label_width,
    resolve_labeled_tips,
    select_labeled_tips,
    update_count_note,
)
from .layout import compute_ages, configure_age_axis, get_age_label

_INTERVAL_COLOR = "#C9D4DF"
_MAX_INTERVALS, _MAX_CANDIDATE_NODES = 8, 200
_MIN_AGE_SEPARATION = 0.06  # As a fraction of the tree's height.
_LABEL_WIDTH_FRACTION = 0.33
_MAX_SHIFTED_LABELS = 70  # With more tips, labels stay at their tips' values, and overlapping labels are omitted.
_LEADER_LENGTH = 14.0  # In points.
_HEIGHT = 115.0  # In millimetres.


def _select_interval_nodes(fit: Fit, ages: Floats) -> list[int]:
    """Select the ancestors of the largest clades, with ages at least `_MIN_AGE_SEPARATION` apart."""
    tree, selected = fit.study.data.tree, list[int]()
    for node in np.argsort(np.arange(len(tree)) - tree.subtree_end, kind="stable")[:_MAX_CANDIDATE_NODES].tolist():
        if not tree.is_tip[node] and (np.abs(ages[node] - ages[selected]) > _MIN_AGE_SEPARATION * ages[0]).all():
            selected.append(node)
    return selected[:_MAX_INTERVALS]


def _draw_intervals(ax: Axes, fit: Fit, ages: Floats, nodes: list[int]) -> style.LegendEntry:
    lower, median, upper = fit.states[["lower", "median", "upper"]].to_numpy()[nodes].T
    ax.vlines(ages[nodes], lower, upper, color=_INTERVAL_COLOR, linewidth=2.2, zorder=0.5, gid="intervals")
    ax.scatter(ages[nodes], median, s=7, color="white", edgecolors="black", linewidths=0.5, zorder=3.5, gid="ancestors")
    return style.make_marker("|", markeredgewidth=2.2, color=_INTERVAL_COLOR), "95% HPD"


def _draw_branches(ax: Axes, fit: Fit, ages: Floats, strokes: tree_drawing.Strokes) -> None:
    medians = fit.transformed_states["median"].to_numpy()
    child, parent = strokes.node, fit.study.data.tree.parent[strokes.node]

    def interpolate_points(fraction: Floats) -> Floats:
        trait = fit.study.transform.inverse(medians[parent] + fraction * (medians[child] - medians[parent]))
        return np.column_stack([ages[parent] + fraction * (ages[child] - ages[parent]), trait])

    segments = canvas.build_segments(interpolate_points(strokes.start), interpolate_points(strokes.stop))
    tree_drawing.draw_trait_space_branches(ax, fit.study.data.tree, segments, strokes.color).set_capstyle("round")


def _draw_observations(ax: Axes, study: Study, ages: Floats) -> list[style.LegendEntry]:
    """Draw the input values and ranges. With noise or errors, a branch ends at its estimate, which may differ."""
    data, tip_count = study.data, len(study.source.tips)
    bounds = np.full((len(ages), 2), np.nan)
    bounds[list(study.records.values)] = np.reshape(list(study.records.values.values()), (-1, 2))
    low, high = (np.column_stack([ages, bound]) for bound in bounds.T)
    is_range, size = data.known & ~data.measured, np.clip(300 / tip_count, 0.4, 5)
    x, y = low[data.measured].T
    dots = ax.scatter(x, y, s=size, color="black", linewidths=0, gid="observed")
    segments = canvas.build_segments(low[is_range], high[is_range])
    bars = LineCollection(segments, colors="black", linewidths=0.6, gid="ranges")
    ax.add_collection(bars, autolim=False)
    for collection in (dots, bars):
        collection.set(zorder=4, rasterized=tip_count > tree_drawing.MAX_VECTOR_TIPS)
    legend_entries: list[style.LegendEntry] = []
    if data.measured.any():
        legend_entries.append((style.make_marker("o", markersize=1.5, color="black"), "observed"))
    if is_range.any():
        legend_entries.append((style.make_marker("|", markeredgewidth=0.6, color="black"), "observed range"))
    return legend_entries


def _list_optima(fit: Fit) -> list[tuple[float, Floats]]:
    """Return each reportable optimum on the transformed scale, with its color."""
    labels = [str(label) for label in fit.problem.phase_labels]
    palette: dict[str | None, Floats] = dict(zip(labels, style.get_distinct_colors(len(labels)), strict=True))
    palette[None] = np.array(colors.to_rgba("black"))
    optima = [parameter for parameter in fit.problem.parameters if parameter.role is Role.OPTIMUM]
    reportable = filter(fit.estimate_diagnostics.is_reportable, optima)
    return [(fit.params[optimum.name], palette[optimum.regime]) for optimum in reportable]


def _draw_optima(ax: Axes, fit: Fit, height: float, interval_nodes: list[int]) -> list[style.LegendEntry]:
    """Draw the optima and set the y limits. An optimum far outside the data's range is only counted in the legend."""
    data, estimates = fit.study.data, fit.transformed_states[["lower", "median", "upper"]].to_numpy()
    observed = data.low[data.known], data.high[data.known]
    values = np.concatenate([estimates[:, 1], estimates[interval_nodes].ravel(), *observed])
    low, high = values.min(), values.max()
    span = (high - low) or 1.0
    optima = _list_optima(fit)
    visible = [(value, color) for value, color in optima if low - span <= value <= high + span]
    for value, color in visible:
        level = fit.study.transform.inverse(np.array([value, value]))
        ax.plot([height, 0], level, color=color, linestyle="--", linewidth=0.8, zorder=3, gid="optimum")
        low, high = min(low, value), max(high, value)
    ax.set_ylim(*fit.study.transform.inverse(np.array([low - 0.03 * span, high + 0.03 * span])))
    if not optima:
        return []
    suffix = f" ({len(optima) - len(visible)} off the scale)" if len(visible) < len(optima) else ""
    return [(Line2D([], [], color="black", linestyle="--", linewidth=0.8), f"optimum{suffix}")]


def _separate_positions(positions: Floats, height: float) -> Floats:
    """Shift ascending `positions` so that they are one line apart and within `height`."""
    steps = canvas.LINE_HEIGHT * np.arange(len(positions))
    slack = positions - steps
    monotone = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    return monotone.clip(canvas.LINE_HEIGHT / 2, height - steps[-1] - canvas.LINE_HEIGHT / 2) + steps


def _label_tips(ax: Axes, fit: Fit, requested_tips: list[int], points: Floats, label_width: float, scale: float) -> int:
    height = canvas.get_axes_size(ax)[1]
    to_axes = ax.transData + ax.transAxes.inverted()
    positions = height * to_axes.transform(points)[:, 1]
    labeled_tips = sorted(requested_tips, key=lambda tip: positions[tip])
    capacity = max(int(height / canvas.LINE_HEIGHT), 1)
    if len(labeled_tips) > max(capacity, _MAX_SHIFTED_LABELS):
        labeled_tips = select_labeled_tips(fit.study.source, labeled_tips, positions[labeled_tips], label_width)
    if len(labeled_tips) > capacity:
        ranks = np.linspace(0, len(labeled_tips) - 1, capacity).round().astype(int)
        labeled_tips = [labeled_tips[rank] for rank in ranks]
    label_positions = _separate_positions(positions[labeled_tips], height)
    axes_points = np.column_stack([np.zeros(len(labeled_tips)), label_positions / height])
    lines, font = [], canvas.make_font(canvas.SMALL_FONT_SIZE, italic=True)
    for tip, label_y in zip(labeled_tips, to_axes.inverted().transform(axes_points)[:, 1], strict=True):
        name = canvas.escape_label(format_tip_label(fit.study.source, tip, label_width))
        ax.text(-_LEADER_LENGTH / scale, label_y, name, va="center_baseline", fontproperties=font, in_layout=False)
        lines.append(np.array([points[tip], [0, points[tip, 1]], [(1 - _LEADER_LENGTH) / scale, label_y]]))
    ax.add_collection(LineCollection(lines, colors=style.MID_GRAY, linewidths=0.35, zorder=0.8), autolim=False)
    return len(labeled_tips)


@document_figure
def phenogram(
    result: StateHolder[Fit], *, ax: Axes | None = None, width: float | None = None, labels: Labels = None
) -> Axes:
    """Draw the tree in the space of time and trait: posterior medians, with the 95% HPD intervals of some ancestors.

    Branches have the colours of their regimes, and dashed lines mark the optima. Dots and bars are the
    observed values and ranges. Under noise or errors a branch ends at its estimate, and its name points there.

    Parameters
    ----------
    result : FitResult
        Of any model.
    labels : bool or list of tips, optional
        By default as many tips are named as have room.
    """
    fit = get_fit(result)
    study, tree = fit.study, fit.study.data.tree
    ages, requested_tips = compute_ages(tree), resolve_labeled_tips(study.source, labels)
    points = np.column_stack([ages, fit.states["median"]])
    ax = canvas.ensure_axes(ax, width, _HEIGHT, canvas.PAGE_WIDTH)
    canvas.apply_print_style(ax)
    strokes, legend_entries = tree_drawing.build_gray_strokes(tree), list[style.LegendEntry]()
    if len(fit.problem.phase_labels) > 1:
        strokes, legend_entries = branch_colors.build_phase_strokes(fit)
    _draw_branches(ax, fit, ages, strokes)
    ancestors = _select_interval_nodes(fit, ages)
    observed = _draw_observations(ax, study, ages)
    legend_entries += _draw_optima(ax, fit, ages[0], ancestors)
    legend_entries.append(_draw_intervals(ax, fit, ages, ancestors))
    style.configure_trait_axis(ax, study, "y")
    style.draw_legend(ax, legend_entries + observed)
    ax.set_xlabel(get_age_label(tree))
    note = create_count_note(ax)
    if requested_tips and (labels is True or len(requested_tips) <= _MAX_SHIFTED_LABELS):
        height = max(canvas.LINE_HEIGHT * (len(requested_tips) + 2), canvas.compute_layout_size(ax)[1])
        canvas.set_height(ax, height, np.inf)
    max_label_width = _LABEL_WIDTH_FRACTION * canvas.compute_layout_size(ax)[0]
    label_width = measure_label_width(study.source, requested_tips, max_label_width)
    scale = configure_age_axis(ax, float(ages[0]) or 1.0, _LEADER_LENGTH + label_width + 1 if requested_tips else 4)
    labeled_count = _label_tips(ax, fit, requested_tips, points, label_width, scale) if requested_tips else 0
    update_count_note(note, labeled_count, len(requested_tips), len(study.source.tips))
    return ax
