"""Figures of how well models and parameters fit."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.state import StateHolder
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.inference.profiles import compute_interval_drop, compute_profile_curve
from dendropy_qbd.selection.ranking import CRITERIA

from . import canvas, style
from .docstrings import document_figure

_CONFIDENCE = 0.95
_ROW_HEIGHT, _MARGIN_HEIGHT = 4.5, 18  # In millimetres.
_WEIGHTS_WIDTH = 28  # In points.
# Differences of the criterion from the best model.
_LINEAR_DELTA, _LOG_AXIS_DELTA, _SPARSE_TICKS_DELTA = 2.0, 30.0, 500.0
_LOG_AXIS_RATIO = 20  # A profile whose ends differ by more than this factor gets a logarithmic axis.


@runtime_checkable
class RankedModels(Protocol):
    """What the figure reads from a `Comparison`."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def criterion(self) -> str: ...


def _set_arcsinh_scale(ax: Axes, max_delta: float) -> None:
    """Compress the x axis, so that models with a small delta stay distinguishable beside one with a large delta."""
    ax.set_xscale(
        "function",
        functions=(lambda delta: np.arcsinh(delta / _LINEAR_DELTA), lambda position: _LINEAR_DELTA * np.sinh(position)),
    )
    multiples = (1, 3) if max_delta < _SPARSE_TICKS_DELTA else (1,)
    log_ticks = [multiple * 10**power for power in range(1, 12) for multiple in multiples]
    ticks = [tick for tick in (0, 2, *log_ticks) if tick <= max_delta]
    ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])


@document_figure
def comparison(comparison: RankedModels, *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw each model's distance from the best, and its weight. A hollow marker means that it has not converged.

    A model whose likelihood is unbounded has no marker. If a model is far behind, the axis is logarithmic.

    Parameters
    ----------
    comparison : Comparison
        As `compare` returns it.
    """
    if not isinstance(comparison, RankedModels):
        raise ModelError(f"This takes what compare() returns, not a {type(comparison).__name__}.")
    table = comparison.table
    ax = canvas.ensure_axes(ax, width, _MARGIN_HEIGHT + _ROW_HEIGHT * len(table))
    rows = np.arange(len(table))
    ax.hlines(rows, 0, table["delta"], color=style.GRAY, linewidth=0.6)
    faces = [style.BLUE if converged else "white" for converged in table["converged"]]
    ax.scatter(table["delta"], rows, s=16, facecolors=faces, edgecolors=style.BLUE, zorder=3, clip_on=False)
    weights = ["failed" if np.isnan(row["weight"]) else f"{row['weight']:.2f}" for _, row in table.iterrows()]
    for row, text in [(-1, "weight"), *enumerate(weights)]:
        ax.annotate(
            text,
            (1, row),
            (_WEIGHTS_WIDTH, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            ha="right",
            va="center",
            fontsize=canvas.FONT_SIZE,
            annotation_clip=False,
        )
    max_label_width = 0.6 * canvas.get_axes_size(ax)[0]
    ax.set_yticks(rows, [canvas.truncate_label(name, max_label_width) for name in table.index])
    if not table["converged"][table["delta"].notna()].all():
        hollow = style.make_marker("o", markersize=4, color=style.BLUE, markerfacecolor="white")
        style.draw_legend(ax, [(hollow, "not converged")])
    max_delta = max(table["delta"][np.isfinite(table["delta"])].max(), 2)
    if max_delta > _LOG_AXIS_DELTA:
        _set_arcsinh_scale(ax, max_delta)
    ax.set(
        xlim=(0, 1.03 * max_delta),
        ylim=(len(table) - 0.5, -0.5),
        xlabel=f"Δ{CRITERIA[comparison.criterion]} (lower is better)",
    )
    return ax


@document_figure
def profile(result: StateHolder[Fit], name: str, *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the profile likelihood of one parameter. The 95% interval is where it lies above the dashed line.

    Parameters
    ----------
    result : FitResult
        Of any model.
    name : str
        The parameter's.
    """
    fit = get_fit(result)
    curve, log_likelihood = compute_profile_curve(fit.maximum, name, None), fit.optimum.log_likelihood
    drop = compute_interval_drop(_CONFIDENCE)
    ax = canvas.ensure_axes(ax, width)
    ax.plot(curve.index, curve, color=style.BLUE, linewidth=1)
    ax.plot(fit.params[str(curve.index.name)], log_likelihood, "o", color=style.BLUE, markersize=4)
    limit = ax.axhline(log_likelihood - drop, color=style.GRAY, linestyle="--", linewidth=0.7)
    style.draw_legend(ax, [(limit, "limit of the 95% interval")])
    if 0 < _LOG_AXIS_RATIO * curve.index.min() < curve.index.max():
        ax.set_xscale("log")
        style.set_log_ticks(ax.xaxis, curve.index.min(), curve.index.max())
    ax.set(xlabel=canvas.escape_label(curve.index.name), ylabel="profile log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax
