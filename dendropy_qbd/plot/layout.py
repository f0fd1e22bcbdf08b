"""The age and row of each node, and their mapping to rectangular or fan coordinates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.text import Text

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.flat_tree import FlatTree

from . import canvas, style

_EDGE_PADDING = 5.0  # Points reserved for markers on the outermost nodes.
_MIN_TREE_FRACTION = 0.25  # The fraction of the axes that the tree keeps, whatever the width of its labels.
FAN_SPAN = np.radians(330)
_FAN_START = np.radians(3)
_ARC_STEP = np.radians(2)
_TICK_SPACING = 7.0
_AXIS_LABEL_HALF_WIDTH = 48.0  # The points that the title of the time axis needs on each side of its middle.
_AGE_TOLERANCE = 1e-3  # Relative to the tree's height.


@dataclass(frozen=True)
class NodeRows:
    """Tips take the rows 0, 1, 2, … A node lies midway between its outer children."""

    position: Floats
    first: Ints  # The row of each node's first tip.
    count: Ints  # The number of its tips.


def compute_node_rows(tree: FlatTree) -> NodeRows:
    first = tree.is_tip.cumsum() - tree.is_tip
    row, count = first.astype(float).tolist(), tree.is_tip.astype(int).tolist()
    children: list[list[float]] = [[] for _ in row]
    for node, parent in reversed(list(enumerate(tree.parent.tolist()))):
        if children[node]:
            row[node] = (children[node][0] + children[node][-1]) / 2
        if node:
            children[parent].append(row[node])
            count[parent] += count[node]
    return NodeRows(np.array(row), first, np.array(count))


def compute_ages(tree: FlatTree) -> Floats:
    """Return each node's time before the latest tip."""
    return tree.depth.max() - tree.depth


def get_age_label(tree: FlatTree) -> str:
    """Return the label of the time axis. If tips differ in age, all may be extinct, so it does not say "present"."""
    ages = compute_ages(tree)
    has_equal_tip_ages = ages[tree.is_tip].max() <= _AGE_TOLERANCE * ages[0]
    return "time before the present" if has_equal_tip_ages else "time before the latest tip"


def compute_age_ticks(height: float, points: float) -> Floats:
    """Return round tick values up to `height`, as many as fit an axis of length `points`."""
    rounded = float(f"{height:.2g}")
    tick_width = _TICK_SPACING + canvas.measure_text(f"{rounded:,g}", canvas.FONT_SIZE)
    locator = ticker.MaxNLocator(int(np.clip(points / tick_width, 3, 8)), steps=[1, 2, 2.5, 5, 10])
    ticks = np.asarray(locator.tick_values(0, height))
    return ticks[(ticks >= 0) & (ticks <= height * (1 + 1e-9))]


def configure_age_axis(ax: Axes, height: float, margin: float) -> float:
    """Set up the x axis for ages, with `margin` points free after the present. Return the points per unit of time."""
    width = canvas.get_axes_size(ax)[0]
    scale = max(width - margin - _EDGE_PADDING, _MIN_TREE_FRACTION * width) / height
    ticks = compute_age_ticks(height, scale * height)
    ax.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
    ax.set_xlim(height + _EDGE_PADDING / scale, height - (width - _EDGE_PADDING) / scale)
    ax.spines["bottom"].set_bounds(0, height)
    ax.xaxis.label.set_x(min(max(_EDGE_PADDING + scale * height / 2, _AXIS_LABEL_HALF_WIDTH) / width, 0.5))
    return scale


class Layout(ABC):
    """A mapping of ages and rows to coordinates. Negative ages lie beyond the latest tip, where the labels are."""

    scale: float
    """Points per unit of time."""

    def __init__(self, ax: Axes, height: float, tip_count: int) -> None:
        self.ax, self.height, self.tip_count = ax, height, tip_count

    @abstractmethod
    def fit_to_axes(self, margin: float) -> None:
        """Scale the tree to fill the axes, except for `margin` points beyond the latest tip."""

    @abstractmethod
    def draw_ages(self) -> None:
        """Draw any time scale that the axes do not already show."""

    @abstractmethod
    def get_row_spacing(self, offset: float = 0.0) -> float:
        """Return the distance in points between adjacent rows, at `offset` points beyond the latest tip."""

    @abstractmethod
    def to_coordinates(self, age: Floats, row: Floats) -> Floats:
        """Return the x and y coordinates of each `age` and `row`."""

    def build_connectors(self, age: Floats, start: Floats, stop: Floats) -> list[Floats]:
        """Return lines of constant `age` from row `start` to row `stop`."""
        return canvas.build_segments(self.to_coordinates(age, start), self.to_coordinates(age, stop))

    @abstractmethod
    def get_heading(self, row: float) -> float:
        """Return the direction of time at `row`, in degrees."""

    def draw_label(self, text: str, age: float, row: float, offset: float, *, crosswise: bool = False) -> Text:
        """Draw a tip label that starts `offset` points past `age`, or with `crosswise` a clade label centered there."""
        x, y = self.to_coordinates(np.array([age - offset / self.scale]), np.array([row]))[0]
        angle = (self.get_heading(row) + (90 if crosswise else 0)) % 360
        upside_down = 90 < angle <= 270
        font = canvas.make_font(canvas.FONT_SIZE if crosswise else canvas.SMALL_FONT_SIZE, italic=not crosswise)
        alignment = "right" if upside_down else "left"
        return self.ax.text(
            x,
            y,
            canvas.escape_label(text),
            rotation=angle - 180 if upside_down else angle,
            rotation_mode="anchor",
            ha="center" if crosswise else alignment,
            va="center_baseline",
            fontproperties=font,
            in_layout=False,
        )


class RectangularLayout(Layout):
    def fit_to_axes(self, margin: float) -> None:
        self.scale = configure_age_axis(self.ax, self.height, margin)
        padding = _EDGE_PADDING / self.get_row_spacing()
        self.ax.set_ylim(self.tip_count - 0.5 + padding, -0.5 - padding)

    def draw_ages(self) -> None:
        pass

    def get_row_spacing(self, offset: float = 0.0) -> float:
        return max(canvas.get_axes_size(self.ax)[1] - 2 * _EDGE_PADDING, 1) / self.tip_count

    def to_coordinates(self, age: Floats, row: Floats) -> Floats:
        return np.column_stack([age, row])

    def get_heading(self, row: float) -> float:
        return 0.0


class FanLayout(Layout):
    def fit_to_axes(self, margin: float) -> None:
        width, height = canvas.get_axes_size(self.ax)
        radius = min(width, height) / 2
        self.scale = max(radius - margin, _MIN_TREE_FRACTION * radius) / self.height
        x, y = width / 2 / self.scale, height / 2 / self.scale
        self.ax.set(xlim=(-x, x), ylim=(-y, y), aspect="equal")

    def draw_ages(self) -> None:
        """Draw age rings, labeled in the opening of the fan."""
        ticks = compute_age_ticks(self.height, self.scale * self.height)
        angles = np.linspace(0, 2 * np.pi, 181)
        unit_circle = np.array([np.cos(angles), np.sin(angles)])
        for tick in ticks:
            radius, text = self.height - tick, f"{tick:,g}"
            self.ax.plot(*radius * unit_circle, color=style.PALE_GRAY, linewidth=0.5, zorder=0)
            inner_edge = radius * self.scale - canvas.measure_text(text, canvas.SMALL_FONT_SIZE) / 2
            if inner_edge * np.tan(2 * np.pi - FAN_SPAN - _FAN_START) > canvas.LINE_HEIGHT + 1:
                self.ax.annotate(
                    text,
                    (radius, 0),
                    (0, -2),
                    textcoords="offset points",
                    ha="center",
                    va="top",
                    size=canvas.SMALL_FONT_SIZE,
                )

    def get_row_spacing(self, offset: float = 0.0) -> float:
        return (self.scale * self.height + offset) * FAN_SPAN / self.tip_count

    def _get_angle(self, row: Floats) -> Floats:
        return _FAN_START + FAN_SPAN * (row + 0.5) / self.tip_count

    def to_coordinates(self, age: Floats, row: Floats) -> Floats:
        radius, angle = self.height - age, self._get_angle(row)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    def build_connectors(self, age: Floats, start: Floats, stop: Floats) -> list[Floats]:
        steps = 1 + (np.abs(self._get_angle(stop) - self._get_angle(start)) / _ARC_STEP).astype(int)
        arcs = super().build_connectors(age, start, stop)
        for arc in np.flatnonzero(steps > 1):
            arcs[arc] = self.to_coordinates(age[arc], np.linspace(start[arc], stop[arc], steps[arc] + 1))
        return arcs

    def get_heading(self, row: float) -> float:
        return float(np.degrees(self._get_angle(np.array(row))))
