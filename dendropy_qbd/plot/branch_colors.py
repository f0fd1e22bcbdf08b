"""Branch colors and legend entries for phases, regimes, shift evidence and rates, in figures and reports."""

from itertools import cycle
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.formatting import format_taxon
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.inference.shifts import ShiftEvidence
from dendropy_qbd.models.parameter import Parameter, Role

from . import style
from .tree_drawing import Strokes, build_gradient_strokes, build_regime_strokes

SHIFT_COLORMAP = colors.LinearSegmentedColormap.from_list("shifts", ["#C8C8C8", style.ORANGE, "#C22F00", "#4D0013"])
_DECADES = 3
SCALE_END_LABELS = "1 or less", f"{10**_DECADES:,} or more"
# Markers differ in shape, as color encodes the evidence. None is an arrow, which would imply a direction.
_MARKERS = "osDPXph*"


def normalize_bayes_factors(factors: Floats) -> Floats:
    """Map Bayes `factors` to [0, 1] on the color scale. The scale is fixed, so weak evidence looks weak."""
    return np.log10(np.nan_to_num(factors, nan=1.0).clip(1, 10**_DECADES)) / _DECADES


def format_evidence_title(evidence: ShiftEvidence) -> str:
    suffix = " (no branch stands out)" if evidence.supported_branches.empty else ""
    return f"Bayes factor of a {evidence.terms.event}{suffix}"


def draw_evidence_colorbar(ax: Axes, evidence: ShiftEvidence) -> None:
    title = format_evidence_title(evidence)
    if evidence.baseline:
        title += f". The data do not clearly favour {evidence.terms.hypothesis} over {evidence.baseline}"
    colorbar = style.draw_colorbar(ax, ScalarMappable(colors.Normalize(0, 1), SHIFT_COLORMAP), title)
    powers = [f"{10**decade:,}" for decade in range(_DECADES + 1)]
    tick_labels = [f"≤ {powers[0]}", *powers[1:-1], f"≥ {powers[-1]}"]
    colorbar.set_ticks(np.linspace(0, 1, len(powers)).tolist(), labels=tick_labels)


class MarkerGroup(NamedTuple):
    """The marker and the nodes of one direction of change."""

    marker: str
    direction: str
    nodes: Ints

    @property
    def legend_entry(self) -> style.LegendEntry:
        handle = style.make_marker(self.marker, markersize=5, color="black", mfc="white", mew=0.6)
        return handle, self.direction


def _describe_branch(branch: pd.Series) -> str:
    tips = branch[["tip_a", "tip_b"]]
    first, last = (format_taxon(tip) if isinstance(tip, str) else "an unnamed tip" for tip in tips)
    if branch["n_tips"] > 1:
        return f"{first} to {last} ({branch['n_tips']:,} tips)"
    return first if branch["is_tip"] else f"an ancestor of {first}"


def describe_branches(branches: pd.DataFrame) -> dict[int, str]:
    """Describe the clade that each branch leads to, by node index."""
    return {node: _describe_branch(branches.loc[node]) for node in branches.index}


def group_markers(branches: pd.DataFrame) -> list[MarkerGroup]:
    groups = zip(cycle(_MARKERS), branches.groupby("direction"))
    return [MarkerGroup(marker, str(direction), rows.index.to_numpy()) for marker, (direction, rows) in groups]


_SYMBOLS = {Role.RATE: "σ²", Role.MEAN_REVERSION: "α", Role.TREND: "trend", Role.OPTIMUM: "optimum"}


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.3g}"


def _format_parameter(fit: Fit, parameter: Parameter) -> str:
    assert parameter.role is not None
    value = fit.params[parameter.name]
    if parameter.role is Role.OPTIMUM:
        value = fit.study.transform.to_original_scale(value)
    return f"{_SYMBOLS[parameter.role]} {_format_number(value)}"


def describe_phases(fit: Fit) -> list[str]:
    """Return each phase's name with its reportable phase-specific parameters.

    Optima are in the trait's original units.
    """
    diagnostics = fit.estimate_diagnostics
    reportable = [parameter for parameter in fit.problem.parameters if diagnostics.is_reportable(parameter)]
    texts = []
    for label in fit.problem.phase_labels:
        estimates = [_format_parameter(fit, parameter) for parameter in reportable if parameter.regime == str(label)]
        if str(label) in diagnostics.trends:
            estimates.append(f"trend {_format_number(diagnostics.trends[str(label)])}")
        name = label if isinstance(label, str) else f"regime {label}"
        texts.append(f"{name} ({', '.join(estimates)})" if estimates else name)
    return texts


def build_swatches(names: list[str]) -> list[style.LegendEntry]:
    palette = style.get_distinct_colors(len(names))
    return [(Patch(facecolor=color), name) for color, name in zip(palette, names, strict=True)]


def build_phase_strokes(fit: Fit) -> tuple[Strokes, list[style.LegendEntry]]:
    """Color branches by painted regime, or else by the most probable phase, blended with gray by its uncertainty."""
    count, legend_entries = len(fit.problem.phase_labels), build_swatches(describe_phases(fit))
    palette = style.get_distinct_colors(count)
    if painting := fit.problem.painting:
        return build_regime_strokes(painting, palette), legend_entries
    probability = fit.marginals.compute_phase_probabilities()
    certainty = np.interp(probability.max(axis=1), [1 / max(count, 2), 1], [0, 1])[:, None]
    gray = colors.to_rgba_array(style.MID_GRAY)
    node_colors = palette[probability.argmax(axis=1)] * certainty + gray * (1 - certainty)
    if count > 1:
        legend_entries.append((Patch(facecolor=style.MID_GRAY), "uncertain"))
    return build_gradient_strokes(fit.study.data.tree, node_colors, lambda mixed: mixed.clip(0, 1)), legend_entries


_RATE_COLORS = mpl.colormaps["plasma"](np.linspace(0, 0.88, 256))
_RATE_COLORMAP = colors.ListedColormap(_RATE_COLORS).with_extremes(bad=style.MID_GRAY)
_MIN_SCALE_RATIO = 2.0  # Between the ends of the color scale, so that similar rates get similar colors.
_MAX_SCALE_RATIO = 1e4


def map_rates_to_colors(ax: Axes, values: Floats, title: str) -> Floats:
    """Draw the color bar, and return the color of the branch above each node."""
    high = np.nanmax(values[1:])
    low = max(np.nanmin(values[1:]), high / _MAX_SCALE_RATIO)
    margin = max(1.0, _MIN_SCALE_RATIO * low / high) ** 0.5
    norm = colors.LogNorm(low / margin, high * margin)
    style.draw_log_colorbar(ax, ScalarMappable(norm, _RATE_COLORMAP), title)
    return _RATE_COLORMAP(norm(values.clip(low)))
