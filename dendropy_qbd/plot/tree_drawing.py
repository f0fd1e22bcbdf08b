"""Layout-independent branch colors, and the drawing of a tree's branches, labels and markers on axes."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

from dendropy_qbd._utils.arrays import Flags, Floats, Ints
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.models.painting import Painting

from . import canvas, labels, style
from .layout import FanLayout, RectangularLayout, compute_ages, compute_node_rows, get_age_label

_GRADIENT_STEPS = 32  # Color steps across the full color scale.


class Strokes(NamedTuple):
    """Branch segments of one color, at least one per branch, in preorder and then from parent to child.

    Later strokes are drawn over earlier ones.
    """

    node: Ints
    start: Floats  # As fractions of the branch length.
    stop: Floats
    color: Floats


def build_solid_strokes(node_colors: Floats) -> Strokes:
    """Build one stroke per branch, in the color of its child node."""
    count = len(node_colors) - 1
    return Strokes(np.arange(1, count + 1), np.zeros(count), np.ones(count), node_colors[1:])


def build_gray_strokes(tree: FlatTree, gray: str = style.GRAY) -> Strokes:
    return build_solid_strokes(np.tile(colors.to_rgba(gray), (len(tree), 1)))


def build_gradient_strokes(tree: FlatTree, values: Floats, colormap: Callable[[Floats], Floats]) -> Strokes:
    """Build strokes that interpolate each branch from parent to child. `values` are scalars or rows in [0, 1]."""
    rows = values.reshape(len(tree), -1)
    change = np.abs(rows[1:] - rows[tree.parent[1:]]).max(axis=1)
    step_counts = 1 + np.ceil(_GRADIENT_STEPS * np.nan_to_num(change)).astype(int)
    # Strokes that abut or partly overlap show seams. So each extends beneath the whole of the next, and an extra one
    # lies beneath the first.
    stroke_counts = step_counts + 1
    node = np.repeat(np.arange(1, len(tree)), stroke_counts)
    step = np.arange(len(node)) - np.repeat(stroke_counts.cumsum() - step_counts, stroke_counts)
    count = step_counts[node - 1]
    start, stop = np.maximum(step / count, 0), np.minimum((step + 2) / count, 1)
    fraction = np.maximum(step / np.maximum(count - 1, 1), 0)[:, None]
    mixed = rows[tree.parent[node]] * (1 - fraction) + rows[node] * fraction
    return Strokes(node, start, stop, colormap(mixed.reshape(-1, *values.shape[1:])))


def build_regime_strokes(painting: Painting, palette: Floats) -> Strokes:
    node, offsets = painting.node, painting.length.cumsum() - painting.length
    branch_lengths = np.where(painting.branch_length > 0, painting.branch_length, 1.0)[node]
    start = (offsets - offsets[painting.offsets[node]]) / branch_lengths
    return Strokes(node, start, start + painting.length / branch_lengths, palette[painting.regime])


MAX_VECTOR_TIPS = 2000  # The branches of larger trees are rasterized. Text never is.
_LAYOUTS = {"rectangular": RectangularLayout, "fan": FanLayout}
_DENSE_TIP_COUNT = 500  # With more tips, branches taper, and short names are preferred.
_MAX_PIES = 60
_MAX_LISTED_BRANCHES = 60
_BAR_THICKNESS = 0.85  # As a fraction of the row spacing.
_HIGHLIGHT_GAIN = 1.5
_LABEL_WIDTH_FRACTIONS = {"rectangular": 0.4, "fan": 0.22}  # Upper limits, as fractions of the axes' width.
# Fractions of the row spacing. A fan's rows narrow toward the center.
_BRANCH_WIDTH_FRACTIONS = {"rectangular": 0.4, "fan": 0.18}
# In points.
_ROW_HEIGHT = 7.4
_MIN_HEIGHT = 90.0
_MIN_LINE_WIDTH, _MAX_LINE_WIDTH = 0.25, 1.6
_PIE_DIAMETER = 5.5
_MARKER_SIZE = 5.0
_LABEL_OFFSET = 3.0
# Candidate offsets of a number from its marker. None is to the right, where the tip labels are.
_NUMBER_OFFSETS = np.array([[-6, 5], [-6, -5], [-9, 0], [0, 8], [0, -8]])


type LayoutName = Literal["rectangular", "fan"]


class TreeOptions(NamedTuple):
    """The keyword arguments that all tree figures share."""

    ax: Axes | None
    width: float | None
    layout: LayoutName
    labels: labels.Labels
    clades: labels.Clades | None


def _compute_tapered_widths(tip_counts: Ints, total_tips: int) -> Floats:
    """Compute line widths that grow with `tip_counts`, for trees whose shape equal widths would hide."""
    return _MIN_LINE_WIDTH + (_MAX_LINE_WIDTH - _MIN_LINE_WIDTH) * np.sqrt((tip_counts - 1) / total_tips)


def draw_trait_space_branches(
    ax: Axes, tree: FlatTree, segments: list[Floats], segment_colors: Floats
) -> LineCollection:
    """Draw the branches of a phenogram or a phylomorphospace, which are thinner on a larger `tree`."""
    tip_count = int(tree.is_tip.sum())
    width = np.clip(7 / np.sqrt(tip_count), 0.15, 0.9)
    branches = LineCollection(segments, colors=segment_colors, linewidths=width, gid="branches")
    branches.set_rasterized(tip_count > MAX_VECTOR_TIPS)
    ax.add_collection(branches, autolim=False)
    return branches


def _build_taper_legend(total_tips: int) -> list[style.LegendEntry]:
    largest = 10 ** int(math.log10(total_tips))
    counts = np.array([1, largest // 10, largest])
    names = ["branch to 1 tip", *(f"to {count:,} tips" for count in counts[1:])]
    lines = [Line2D([], [], color=style.GRAY, linewidth=width) for width in _compute_tapered_widths(counts, total_tips)]
    return list(zip(lines, names, strict=True))


class TreeDrawing:
    """A tree on its axes. Add any color bar to `ax` first, then call `apply_layout`, and then draw."""

    def __init__(self, source: SourceTree, tree: FlatTree, options: TreeOptions) -> None:
        self._layout_name = options.layout
        if self._layout_name not in _LAYOUTS:
            raise ModelError(f"There is no layout {self._layout_name!r}. {format_choices(self._layout_name, _LAYOUTS)}")
        self._source, self._tree = source, tree
        self._rows, self._ages = compute_node_rows(tree), compute_ages(tree)
        self._requested_tips = labels.resolve_labeled_tips(source, options.labels)
        self._label_all = options.labels is True
        self._clades = labels.resolve_clades(source, options.clades)
        self.tip_count = len(source.tips)
        self.is_tapered = self.tip_count > _DENSE_TIP_COUNT
        self.ax = canvas.ensure_axes(options.ax, options.width, canvas.PAGE_WIDTH, canvas.PAGE_WIDTH)
        canvas.apply_print_style(self.ax)
        self.layout = _LAYOUTS[self._layout_name](self.ax, float(self._ages[0]) or 1.0, self.tip_count)

    def apply_layout(
        self, legend_entries: Sequence[style.LegendEntry] = (), title: str | None = None, marker_radius: float = 0.0
    ) -> None:
        """Add the legend and labels, and scale the tree. `marker_radius` is the space for markers on the tips."""
        ax, layout = self.ax, self.layout
        taper_entries = _build_taper_legend(self.tip_count) if self.is_tapered else []
        style.draw_legend(ax, [*legend_entries, *taper_entries], title)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        axis_label = get_age_label(self._tree)
        if self._layout_name == "fan":
            ax.set_xticks([])
            ax.spines["bottom"].set_visible(False)
            axis_label = f"rings: {axis_label}"
        ax.set_xlabel(axis_label)
        note = labels.create_count_note(ax)
        self._set_figure_height()

        label_offset = _LABEL_OFFSET + marker_radius
        max_label_width = _LABEL_WIDTH_FRACTIONS[self._layout_name] * canvas.compute_layout_size(ax)[0]
        tips = self._requested_tips
        if len(tips) > _DENSE_TIP_COUNT and not self._label_all:
            tips = labels.select_short_names(self._source, tips, max_label_width)
        label_width = labels.measure_label_width(self._source, tips, max_label_width)
        track_count = 0
        while True:  # In a fan each track shrinks the tree, which may require another track.
            layout.fit_to_axes(label_offset + label_width + labels.CLADE_TRACK_WIDTH * track_count + 1)
            bars = labels.place_clade_bars(self._clades, self._rows, layout.get_row_spacing(label_offset + label_width))
            if all(bar.track < track_count for bar in bars):
                break
            track_count += 1
        layout.draw_ages()
        labels.draw_clade_bars(layout, bars, label_offset + label_width)
        labeled_count = self._label_tips(tips, label_offset, label_width)
        labels.update_count_note(note, labeled_count, len(self._requested_tips), self.tip_count)

    def _set_figure_height(self) -> None:
        height = max(_ROW_HEIGHT * self.tip_count + 10, _MIN_HEIGHT)
        if self._layout_name == "fan":
            canvas.set_height(self.ax, canvas.compute_layout_size(self.ax)[0], math.inf)
        else:
            canvas.set_height(self.ax, height, math.inf if self._label_all else canvas.MAX_HEIGHT)

    def _label_tips(self, tips: list[int], label_offset: float, label_width: float) -> int:
        layout, row = self.layout, self._rows.position
        positions = row[tips] * layout.get_row_spacing(label_offset)
        labeled_tips = labels.select_labeled_tips(self._source, tips, positions, label_width)
        # If rows are close, a label beside a fossil would overlap the adjacent branches.
        aligned = self._layout_name == "fan" or layout.get_row_spacing() < canvas.LINE_HEIGHT
        for tip in labeled_tips:
            label = labels.format_tip_label(self._source, tip, label_width)
            layout.draw_label(label, 0.0 if aligned else self._ages[tip], row[tip], label_offset)
        if aligned and labeled_tips:
            end_ages = np.full(len(labeled_tips), (1 - label_offset) / layout.scale)
            segments = self._build_segments(np.array(labeled_tips), self._ages[labeled_tips], end_ages)
            leaders = LineCollection(segments, colors=style.GRAY, linewidths=0.25, linestyles=":", zorder=0.8)
            self.ax.add_collection(leaders, autolim=False)
        return len(labeled_tips)

    def get_coordinates(self, nodes: Ints) -> Floats:
        return self.layout.to_coordinates(self._ages[nodes], self._rows.position[nodes])

    def _compute_line_widths(self) -> Floats:
        if self.is_tapered:
            return _compute_tapered_widths(self._rows.count, self.tip_count)
        width = _BRANCH_WIDTH_FRACTIONS[self._layout_name] * self.layout.get_row_spacing()
        return np.full(len(self._tree), np.clip(width, 1.5 * _MIN_LINE_WIDTH, _MAX_LINE_WIDTH))

    def _build_segments(self, nodes: Ints, start_ages: Floats, end_ages: Floats) -> list[Floats]:
        """Return a segment in the row of each of `nodes`."""
        rows, to_coordinates = self._rows.position[nodes], self.layout.to_coordinates
        return canvas.build_segments(to_coordinates(start_ages, rows), to_coordinates(end_ages, rows))

    def _add_lines(self, lines: LineCollection) -> None:
        lines.set(rasterized=self.tip_count > MAX_VECTOR_TIPS, snap=False)
        self.ax.add_collection(lines, autolim=False)

    def draw_branches(self, strokes: Strokes, connector_color: str | None = None) -> None:
        """Draw `strokes`. Lines that join sisters have `connector_color`, or else the start color of each branch."""
        layout, parent, row, widths = self.layout, self._tree.parent, self._rows.position, self._compute_line_widths()
        first_strokes = np.searchsorted(strokes.node, np.arange(1, len(parent)))
        connectors = LineCollection(
            layout.build_connectors(self._ages[parent[1:]], row[parent[1:]], row[1:]),
            colors=connector_color or strokes.color[first_strokes],
            linewidths=widths[1:],
            capstyle="projecting",
            gid="joints",
        )
        node = strokes.node
        parent_age, child_age = self._ages[parent[node]], self._ages[node]
        start = parent_age + (child_age - parent_age) * strokes.start
        stop = parent_age + (child_age - parent_age) * strokes.stop
        segments = self._build_segments(node, start, stop)
        lines = LineCollection(segments, colors=strokes.color, linewidths=widths[node], capstyle="butt", gid="branches")
        self._add_lines(connectors)
        self._add_lines(lines)

    def draw_highlights(self, nodes: Ints, branch_colors: Floats, weights: Floats) -> None:
        """Redraw the branches to `nodes` above the others, widened by `weights` in [0, 1]."""
        lines = self._build_segments(nodes, self._ages[self._tree.parent[nodes]], self._ages[nodes])
        widths = self._compute_line_widths()[nodes] * (1 + _HIGHLIGHT_GAIN * weights)
        highlights = LineCollection(lines, colors=branch_colors, linewidths=widths, capstyle="round")
        self.ax.add_collection(highlights, autolim=False)

    def _compute_midpoints(self, nodes: Ints) -> Floats:
        ages = (self._ages[nodes] + self._ages[self._tree.parent[nodes]]) / 2
        return self.layout.to_coordinates(ages, self._rows.position[nodes])

    def list_branches(self, names: dict[int, str]) -> Ints:
        """Write a numbered list of branches below the tree. Call this before `apply_layout`.

        Names from `clades` take precedence. Return the nodes in list order, at most the first `_MAX_LISTED_BRANCHES`.
        """
        clade_names = {node: name for name, node in self._clades.items()}
        nodes = sorted(list(names)[:_MAX_LISTED_BRANCHES], key=lambda node: self._rows.position[node])
        entries = [
            f"{number}:\N{NO-BREAK SPACE}{clade_names.get(node, names[node])}" for number, node in enumerate(nodes, 1)
        ]
        if len(names) > len(nodes):
            entries.append(f"{len(names) - len(nodes):,} more are marked, and shifts() names them")
        if entries:
            labels.write_footnote(self.ax, ";  ".join(entries))
        return np.array(nodes, dtype=int)

    def draw_branch_numbers(self, nodes: Ints) -> None:
        """Draw each branch's number beside its marker, on the side farthest from other markers and numbers."""
        midpoints = self._compute_midpoints(nodes)
        occupied = self.ax.transData.transform(midpoints) * 72 / self.ax.figure.dpi
        for number, (midpoint, point) in enumerate(zip(midpoints, occupied, strict=True), 1):
            clearance = np.linalg.norm((point + _NUMBER_OFFSETS)[:, None] - occupied, axis=2).min(axis=1)
            offset = _NUMBER_OFFSETS[np.minimum(clearance, canvas.LINE_HEIGHT).argmax()]
            occupied = np.vstack([occupied, point + offset])
            text = self.ax.annotate(str(number), midpoint, offset, textcoords="offset points", ha="center", va="center")
            text.set(fontsize=canvas.SMALL_FONT_SIZE, fontweight="bold", zorder=5, in_layout=False, gid="number")
            text.set_bbox({"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.8})

    def mark_branches(self, nodes: Ints, marker: str, branch_colors: Floats) -> None:
        """Draw a marker at each branch's midpoint, in the branch's color, as it may hide a short branch."""
        x, y = self._compute_midpoints(nodes).T
        markers = self.ax.scatter(
            x, y, s=_MARKER_SIZE**2, c=branch_colors, marker=marker, edgecolors="black", linewidths=0.6
        )
        markers.set(zorder=4, clip_on=False, in_layout=False, gid="marks")

    def draw_tip_bars(self, tips: Ints, bar_colors: Floats, lengths: Floats) -> None:
        """Draw a bar beyond each tip, with `lengths` in points."""
        segments = self._build_segments(tips, self._ages[tips], self._ages[tips] - lengths / self.layout.scale)
        thickness = max(_BAR_THICKNESS * self.layout.get_row_spacing(), _MIN_LINE_WIDTH)
        self._add_lines(LineCollection(segments, colors=bar_colors, linewidths=thickness, gid="dashes"))

    def select_pie_nodes(self, candidate_mask: Flags | bool = True) -> Ints:
        """Select internal nodes whose pies do not overlap, larger clades first."""
        inner = np.flatnonzero(~self._tree.is_tip & candidate_mask)
        inner = inner[np.argsort(-self._rows.count[inner], kind="stable")]
        points = self.ax.transData.transform(self.get_coordinates(inner)) * 72 / self.ax.figure.dpi
        available = np.ones(len(inner), dtype=bool)
        # Pies at the minimum distance would hide a dense tree.
        min_distance = _PIE_DIAMETER + 1 if self.layout.get_row_spacing() >= canvas.LINE_HEIGHT else 3 * _PIE_DIAMETER
        selected: list[int] = []
        while available.any() and len(selected) < _MAX_PIES:
            selected.append(int(available.argmax()))
            available &= np.hypot(*(points - points[selected[-1]]).T) > min_distance
        return inner[selected]

    def draw_pies(self, nodes: Ints, fractions: Floats, slice_colors: Floats) -> None:
        """Draw pies, counterclockwise from the top.

        `fractions` is `(nodes, slices)`, with one of `slice_colors` each.
        """
        end_angles = 90 + 360 * fractions.cumsum(axis=1)
        pie, sector = np.nonzero(fractions > 1e-3)
        wedges = [
            Path.wedge(stop - 360 * fraction, stop)
            for stop, fraction in zip(end_angles[pie, sector], fractions[pie, sector], strict=True)
        ]
        coordinates = self.get_coordinates(nodes)
        x, y = coordinates.T
        # One size per marker stops Matplotlib from snapping the rims to pixels, off their pies.
        rims = np.full(len(nodes), (_PIE_DIAMETER + 0.6) ** 2)
        self.ax.scatter(x, y, s=rims, color="black", linewidths=0, zorder=3, clip_on=False, in_layout=False)
        slices = PathCollection(
            wedges,
            sizes=[(_PIE_DIAMETER / 2) ** 2],
            offsets=coordinates[pie],
            offset_transform=self.ax.transData,
            transform=IdentityTransform(),
            facecolors=colors.to_rgba_array(slice_colors[pie, sector]),
            linewidths=0,
            zorder=4,
            clip_on=False,
            in_layout=False,
            gid="pies",
        )
        self.ax.add_collection(slices, autolim=False)
