"""Figures over the levels and phases."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.formatting import format_list, format_taxon
from dendropy_qbd._utils.input_types import NodeKey
from dendropy_qbd._utils.state import StateHolder
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.ancestors import build_clade_table, compute_root_likelihoods, compute_tip_likelihoods
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.models.chain.stationary import stationary_distribution

from . import branch_colors, canvas, style
from .docstrings import document_figure

_KINDS = ("levels", "phases", "states", "traits")
_DEFAULT_TIP_COUNT = 6
_MAX_NAMES_IN_TITLE = 4
_VISIBILITY_THRESHOLD = 1e-4  # Relative to the posterior's maximum. The axis ends where the posterior falls below it.
_MIN_LOG_LIKELIHOOD = -1e300  # Replaces log(0), which has no power of ten.


def _get_bin_edges(fit: Fit, by_trait: bool = True) -> Floats:
    if by_trait:
        return fit.study.transform.inverse(fit.study.data.grid.edges)
    return np.arange(-0.5, fit.study.data.grid.levels, dtype=np.float64)


def _label_axes(ax: Axes, fit: Fit, ylabel: str, by_trait: bool = True) -> Axes:
    ax.set(xlabel="level", ylabel=ylabel)
    if by_trait:
        style.configure_trait_axis(ax, fit.study)
    return ax


def _draw_heatmap(ax: Axes, fit: Fit, values: Floats, by_trait: bool, title: str) -> Axes:
    labels = fit.problem.phase_labels
    x_edges, y_edges = _get_bin_edges(fit, by_trait), np.arange(len(labels) + 1) - 0.5
    mesh = ax.pcolormesh(x_edges, y_edges, values.T, cmap=style.SEQUENTIAL_COLORMAP, vmin=0, rasterized=True)
    canvas.apply_print_style(ax.figure.colorbar(mesh, ax=ax, label=title).ax)
    ax.set_yticks(range(len(labels)), map(canvas.escape_label, labels))
    return _label_axes(ax, fit, "regime", by_trait)


@document_figure
def stationary(
    result: StateHolder[Fit], of: str = "traits", *, ax: Axes | None = None, width: float | None = None
) -> Axes:
    """Draw the long-run distribution of one lineage.

    Parameters
    ----------
    result : FitResult
        Of a model on a grid.
    of : {"traits", "levels", "phases", "states"}
        Over what it runs.
    """
    fit = get_fit(result)
    if of not in _KINDS:
        raise ModelError(f"There is no stationary distribution of {of!r}. {format_choices(of, _KINDS)}")
    probability = stationary_distribution(fit.qbd.build_generator(fit.values))
    title = "stationary probability"
    ax = canvas.ensure_axes(ax, width)
    if of == "states":
        return _draw_heatmap(ax, fit, probability, False, title)
    if of == "phases":
        labels = [canvas.escape_label(label) for label in fit.problem.phase_labels]
        ax.bar(labels, probability.sum(axis=0), color=style.get_distinct_colors(len(labels)))
        ax.set(xlabel="regime", ylabel=title)
        return ax
    ax.stairs(probability.sum(axis=1), _get_bin_edges(fit, of == "traits"), fill=True, color=style.BLUE)
    return _label_axes(ax, fit, f"{title} of a level", by_trait=of == "traits")


@document_figure
def tip_likelihoods(
    result: StateHolder[Fit],
    tips: Sequence[NodeKey] | None = None,
    *,
    ax: Axes | None = None,
    width: float | None = None,
) -> Axes:
    """Draw the likelihood of each tip given the trait at the start of its branch. A dotted line marks its value.

    Parameters
    ----------
    result : FitResult
        Of a model on a grid.
    tips : list of labels or nodes, optional
        By default up to six that span the trait's range.
    """
    fit = get_fit(result)
    study = fit.study
    curves = compute_tip_likelihoods(study, fit.qbd, fit.values, log=False)
    midpoints = (study.data.low + study.data.high) / 2
    observed = [tip for tip in study.source.tips if study.data.known[tip] or tip in study.data.phases]
    if tips is None:
        ordered = sorted(observed, key=lambda tip: midpoints[tip])
        ranks = np.linspace(0, len(ordered) - 1, min(_DEFAULT_TIP_COUNT, len(ordered)))
        selected_tips = [ordered[rank] for rank in ranks.round().astype(int)]
    else:
        selected_tips = [study.get_node_index(tip) for tip in ([tips] if isinstance(tips, str) else tips)]
    for node in set(selected_tips) - set(observed):
        raise ModelError(
            f"{study.source.describe_node(node)} is not an observed tip, so it has no such curve. Choose another."
        )
    ax = canvas.ensure_axes(ax, width)
    lines = []
    for tip, color in zip(selected_tips, style.get_distinct_colors(len(selected_tips)), strict=True):
        lines += ax.plot(curves.index, curves.iloc[:, observed.index(tip)], color=color, linewidth=1)
        ax.axvline(float(study.transform.inverse(midpoints[tip])), color=color, linestyle=":", linewidth=1)
    names = [format_taxon(study.source.display_labels[tip]) for tip in selected_tips]
    style.draw_legend(ax, list(zip(lines, names, strict=True)))
    ax.set_ylim(bottom=0)
    return _label_axes(ax, fit, "likelihood of the tip")


@document_figure
def root_likelihoods(
    result: StateHolder[Fit], given: str = "trait_phase", *, ax: Axes | None = None, width: float | None = None
) -> Axes:
    """Draw the likelihood of the tree given the state at its root.

    Parameters
    ----------
    result : FitResult
        Of a model on a grid.
    given : {"trait_phase", "level_phase", "trait"}
        As for `FitResult.root_likelihoods`.
    """
    fit = get_fit(result)
    log_likelihoods = compute_root_likelihoods(fit.study, fit.qbd, fit.values, given, log=True)
    power = math.floor(max(log_likelihoods.to_numpy().max(), _MIN_LOG_LIKELIHOOD) / math.log(10))
    scaled_likelihoods = np.exp(log_likelihoods.to_numpy() - power * math.log(10))
    title = f"likelihood of the tree / $10^{{{power}}}$"
    ax = canvas.ensure_axes(ax, width)
    if given != "trait":
        return _draw_heatmap(ax, fit, scaled_likelihoods, given == "trait_phase", title)
    ax.plot(log_likelihoods.index, scaled_likelihoods, color=style.BLUE)
    ax.set_ylim(bottom=0)
    return _label_axes(ax, fit, title)


@document_figure
def histogram(result: StateHolder[Fit], *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the measured values, counted in the levels of the grid, whose borders are marked along the top.

    With `levels="exact"` there are no levels or bounds to mark, and the bins suit the values.

    Parameters
    ----------
    result : FitResult
        Of any model.
    """
    fit = get_fit(result)
    ax = canvas.ensure_axes(ax, width)
    data = fit.study.data
    ax.locator_params(axis="y", integer=True)
    if fit.study.options.exact:
        counts, bin_edges = np.histogram(data.low[data.measured], bins="sqrt")
        ax.stairs(counts, fit.study.transform.inverse(bin_edges), fill=True, color=style.BLUE)
        return _label_axes(ax, fit, "values")
    edges = _get_bin_edges(fit)
    counts = np.bincount(data.grid.level_of(data.low[data.measured]), minlength=data.grid.levels)
    ax.stairs(counts, edges, fill=True, color=style.BLUE)
    ax.vlines(edges, 0.97, 1, transform=ax.get_xaxis_transform(), color=style.GRAY, linewidth=0.4)
    for bound in edges[[0, -1]]:
        ax.axvline(bound, color=style.GRAY, linestyle="--", linewidth=1)
    ax.set_ylim(0, 1.1 * counts.max(initial=1))
    return _label_axes(ax, fit, f"values in each of {data.grid.levels} levels")


def _describe_node(study: Study, node: NodeKey) -> str:
    """Describe `node`. A common ancestor is described by the tips that the user specified."""
    source, index = study.source, study.get_node_index(node)
    if isinstance(node, tuple | list | set | frozenset):
        members = dict.fromkeys(study.get_node_index(member) for member in node)
        names = [format_taxon(source.display_labels[member]) or source.describe_node(member) for member in members]
        if len(names) > _MAX_NAMES_IN_TITLE:
            names[_MAX_NAMES_IN_TITLE - 1 :] = [f"{len(names) - _MAX_NAMES_IN_TITLE + 1} others"]
        if len(names) > 1:
            return f"the ancestor of {format_list(names)}"
    if not index:
        return "the root"
    tip_count, first, last = build_clade_table(source, study.data.tree).iloc[index][["n_tips", "tip_a", "tip_b"]]
    if not source.labels[index] and tip_count > 1 and isinstance(first, str) and isinstance(last, str):
        return format_taxon(f"the ancestor of {first} and {last}")
    return format_taxon(source.display_labels[index] or source.describe_node(index))


@document_figure
def posterior(
    result: StateHolder[Fit], node: NodeKey = 0, *, ax: Axes | None = None, width: float | None = None
) -> Axes:
    """Draw one node's posterior, stacked by regime, with its 95% HPD interval.

    Parameters
    ----------
    result : FitResult
        Of any model.
    node : Node, str, tuple or int
        As for `FitResult.posterior`. By default the root.
    """
    fit = get_fit(result)
    index, labels, edges = fit.study.get_node_index(node), fit.problem.phase_labels, _get_bin_edges(fit)
    ax, state = canvas.ensure_axes(ax, width), fit.states.iloc[index]
    cumulative = np.pad(fit.marginals.compute_node_probabilities(index).cumsum(axis=1), ((0, 0), (1, 0)))
    span = ax.axvspan(state["lower"], state["upper"], color=style.PALE_GRAY, linewidth=0, zorder=0)
    layers = [
        ax.stairs(cumulative[:, phase + 1], edges, baseline=cumulative[:, phase], fill=True, color=color, linewidth=0)
        for phase, color in enumerate(style.get_distinct_colors(len(labels)))
    ]
    visible = np.flatnonzero(cumulative[:, -1] > _VISIBILITY_THRESHOLD * cumulative[:, -1].max())
    ax.set_xlim(*edges[[max(visible[0] - 1, 0), min(visible[-1] + 2, len(edges) - 1)]])
    legend_entries: list[style.LegendEntry] = [(span, "95% HPD")]
    if len(labels) > 1:
        legend_entries += zip(layers, branch_colors.describe_phases(fit), strict=True)
    style.draw_legend(ax, legend_entries)
    title = canvas.wrap_label(_describe_node(fit.study, node), canvas.get_axes_size(ax)[0], canvas.LARGE_FONT_SIZE)
    legend = ax.get_legend()
    above_legend = 8 + (legend.get_window_extent().height * 72 / ax.figure.dpi if legend else 0)
    ax.set_title(title, fontproperties=canvas.make_font(canvas.LARGE_FONT_SIZE), pad=above_legend)
    bin_name = "bin" if fit.study.options.exact else "level"
    return _label_axes(ax, fit, f"probability of a {bin_name}")
