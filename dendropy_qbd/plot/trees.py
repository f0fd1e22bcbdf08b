"""Figures of the tree."""

import matplotlib as mpl
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from dendropy_qbd._utils.arrays import Floats, Ints
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.input_types import Tree
from dendropy_qbd._utils.state import StateHolder, find_state
from dendropy_qbd.data.regimes.regimes import Regimes
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.inference.posterior_mixture import PooledPosterior
from dendropy_qbd.inference.rates import compute_branch_rates, format_rate_warning
from dendropy_qbd.inference.shifts import compute_shift_evidence
from dendropy_qbd.io.trees.adapters import wrap_tree

from . import branch_colors, canvas, style, tree_drawing
from .docstrings import document_figure
from .labels import Clades, Labels
from .layout import FanLayout
from .tree_drawing import LayoutName, TreeDrawing, TreeOptions

_HIGHLIGHT_THRESHOLD = 0.15  # On the normalized color scale: a Bayes factor of about 3.
_CERTAINTY_THRESHOLD = 0.95
_MAX_CIRCLES = 100
# Relative to the longest bar; and to the figure's width, or half that in a fan.
_MIN_BAR_FRACTION, _MAX_BAR_FRACTION = 0.08, 0.13
_CIRCLE_DIAMETER_LIMITS = (2.5, 9.0)  # The limits of the largest circle's diameter, in points.


def _make_split_marker(left: ColorType, right: ColorType) -> Line2D:
    return style.make_marker("o", markersize=5.5, mew=0, fillstyle="left", mfc=left, mfcalt=right)


@document_figure
def ancestral_tree(
    result: StateHolder[Fit | PooledPosterior],
    *,
    ax: Axes | None = None,
    uncertainty: bool = True,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the tree, coloured by each node's posterior median.

    Parameters
    ----------
    result : FitResult or TreeSample
        Of a sample, its target is drawn with the pooled estimates.
    uncertainty : bool
        Give the ancestors that have room a dot, whose halves show the ends of the 95% HPD interval.

    Examples
    --------
    >>> from dendropy_qbd import GaussianTraitModel, datasets
    >>> fit = GaussianTraitModel(datasets.load("mammals").tree, "body_mass", transform="log").fit()
    >>> ax = ancestral_tree(fit, width=85, clades={"Bears": ("U. arctos", "U. americanus")})
    >>> ax.figure.savefig("ancestors.pdf")
    """
    if isinstance(pooled := find_state(result), PooledPosterior):
        study, source, mixture = pooled
        tree, states = source.to_flat_tree(), mixture.build_state_table(transformed=True)
    else:
        fit = get_fit(result)
        study, source, tree, states = fit.study, fit.study.source, fit.study.data.tree, fit.transformed_states
    drawing = TreeDrawing(source, tree, TreeOptions(ax, width, layout, labels, clades))
    palette = mpl.colormaps[style.SEQUENTIAL_COLORMAP].with_extremes(bad=style.MID_GRAY)
    medians, hpd_bounds = states["median"].to_numpy(float), states[["lower", "upper"]].to_numpy(float)
    visible_values = np.append(medians, hpd_bounds[~tree.is_tip]) if uncertainty else medians
    norm = style.draw_trait_colorbar(drawing.ax, study, visible_values)
    legend_entries: list[style.LegendEntry] = []
    if uncertainty:
        legend_entries.append((_make_split_marker(palette(0.3), palette(0.7)), "lower and upper end of the 95% HPD"))
    if np.isnan(medians).any():
        legend_entries.append((Line2D([], [], color=style.MID_GRAY), "a clade that no tree has"))
    drawing.apply_layout(legend_entries)
    drawing.draw_branches(tree_drawing.build_gradient_strokes(tree, np.asarray(norm(medians)), palette))
    if uncertainty:
        nodes = drawing.select_pie_nodes()
        drawing.draw_pies(nodes, np.full((len(nodes), 2), 0.5), palette(norm(hpd_bounds[nodes])))
    return drawing.ax


@document_figure
def phase_tree(
    result: StateHolder[Fit],
    *,
    ax: Axes | None = None,
    uncertainty: bool = True,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the tree, coloured by its painted regimes, or by the likeliest one, which fades to grey where uncertain.

    Parameters
    ----------
    result : FitResult
        Of a model with regimes.
    uncertainty : bool
        Give ancestors whose regime is less than 95% probable a pie of the probabilities, if there is room.
    """
    fit = get_fit(result)
    drawing = TreeDrawing(fit.study.source, fit.study.data.tree, TreeOptions(ax, width, layout, labels, clades))
    strokes, legend_entries = branch_colors.build_phase_strokes(fit)
    count = len(fit.problem.phase_labels)
    with_pies = uncertainty and count > 1 and fit.problem.painting is None
    if with_pies:
        legend_entries.append((_make_split_marker(style.BLUE, style.ORANGE), "an uncertain node"))
    drawing.apply_layout(legend_entries)
    drawing.draw_branches(strokes)
    if with_pies:
        probability = fit.marginals.compute_phase_probabilities()
        nodes = drawing.select_pie_nodes(candidate_mask=probability.max(axis=1) < _CERTAINTY_THRESHOLD)
        drawing.draw_pies(nodes, probability[nodes], np.tile(style.get_distinct_colors(count), (len(nodes), 1, 1)))
    return drawing.ax


@document_figure
def regimes(
    painted: Regimes | StateHolder[Fit],
    tree: Tree | None = None,
    *,
    ax: Axes | None = None,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the regimes along the branches, with each change at its own time.

    Parameters
    ----------
    painted : FitResult or Regimes
        A painted fit, or regimes such as a stochastic map.
    tree : dendropy.Tree or Bio.Phylo tree, optional
        The one that a `Regimes` belongs to.
    """
    if isinstance(fit := find_state(painted), Fit):
        study = fit.study
        source, flat, painting = study.source, study.data.tree, study.painting
        if painting is None:
            raise ModelError(
                f"{fit.problem.name} was fitted without regimes=. For hidden regimes, use plot.phase_tree."
            )
        names = branch_colors.describe_phases(fit) if fit.problem.painting else list(painting.names)
    elif isinstance(painted, Regimes) and tree is not None:
        source = wrap_tree(tree)
        flat, painting = source.to_flat_tree(), painted.map_to_tree(source)
        names = [f"regime {name}" if name.isdigit() else name for name in painted.names]
    else:
        raise ModelError("Give a painted fit, or a Regimes and its tree, as in plot.regimes(regimes, tree).")
    drawing = TreeDrawing(source, flat, TreeOptions(ax, width, layout, labels, clades))
    drawing.apply_layout(branch_colors.build_swatches(names))
    drawing.draw_branches(tree_drawing.build_regime_strokes(painting, style.get_distinct_colors(len(names))))
    return drawing.ax


@document_figure
def shifts(
    result: StateHolder[Fit],
    *,
    ax: Axes | None = None,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the tree, with each branch coloured and widened by the Bayes factor of a change of regime, or a jump, on it.

    A branch that stands out has a mark for the direction of the change, and the figure says so if none does. Painted
    changes are assumed, so they are marked and not weighed. Marks are numbered, and what each leads to is named below.

    Parameters
    ----------
    result : FitResult
        Of a model with regimes or jumps.
    """
    fit = get_fit(result)
    shift_evidence = compute_shift_evidence(fit)
    branches, is_painted = shift_evidence.branches, fit.problem.painting is not None
    weights = np.zeros(len(fit.study.data.tree))
    weights[branches.index] = branch_colors.normalize_bayes_factors(branches["bayes_factor"].to_numpy())
    marked = branches[branches["probability"] > 0] if is_painted else shift_evidence.supported_branches
    marker_groups = branch_colors.group_markers(marked)
    drawing = TreeDrawing(fit.study.source, fit.study.data.tree, TreeOptions(ax, width, layout, labels, clades))
    if not is_painted:
        branch_colors.draw_evidence_colorbar(drawing.ax, shift_evidence)
    drawing.is_tapered = False  # Line width encodes the evidence here, not the clade size.
    numbered = drawing.list_branches(branch_colors.describe_branches(marked))
    legend_title = "painted changes" if is_painted else "stands out"
    drawing.apply_layout([group.legend_entry for group in marker_groups], legend_title)
    stroke_colors = branch_colors.SHIFT_COLORMAP(weights)
    connector_color = colors.to_hex(branch_colors.SHIFT_COLORMAP(0.0))
    drawing.draw_branches(tree_drawing.build_solid_strokes(stroke_colors), connector_color)
    order = np.argsort(weights)
    highlighted = order[weights[order] >= _HIGHLIGHT_THRESHOLD]
    drawing.draw_highlights(highlighted, stroke_colors[highlighted], weights[highlighted])
    for marker, _, nodes in marker_groups:
        drawing.mark_branches(nodes, marker, stroke_colors[nodes])
    drawing.draw_branch_numbers(numbered)
    return drawing.ax


@document_figure
def rates(
    result: StateHolder[Fit],
    *,
    ax: Axes | None = None,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the tree, with each branch coloured by its mean rate, as `FitResult.rates` gives it.

    Parameters
    ----------
    result : FitResult
        Of a model with hidden or painted rates, or a rescaled tree.
    """
    fit = get_fit(result)
    values, study = compute_branch_rates(fit), fit.study
    drawing = TreeDrawing(study.source, study.data.tree, TreeOptions(ax, width, layout, labels, clades))
    title = ". ".join(filter(None, [style.format_rate_label(study), format_rate_warning(fit)]))
    stroke_colors = branch_colors.map_rates_to_colors(drawing.ax, values, title)
    drawing.apply_layout()
    drawing.draw_branches(tree_drawing.build_solid_strokes(stroke_colors))
    return drawing.ax


def _draw_tip_bars(drawing: TreeDrawing, study: Study, observed_tips: Ints, values: Floats) -> None:
    norm = style.draw_trait_colorbar(drawing.ax, study, values)
    width = canvas.get_axes_size(drawing.ax)[0]
    max_length = _MAX_BAR_FRACTION * width / (2 if isinstance(drawing.layout, FanLayout) else 1)
    drawing.apply_layout(marker_radius=max_length)
    lengths = max_length * np.interp(norm(values), [0, 1], [_MIN_BAR_FRACTION, 1])
    drawing.draw_tip_bars(observed_tips, mpl.colormaps[style.SEQUENTIAL_COLORMAP](norm(values)), lengths)


def _draw_tip_circles(drawing: TreeDrawing, study: Study, observed_tips: Ints, values: Floats) -> None:
    max_diameter = float(np.clip(900 / drawing.tip_count, *_CIRCLE_DIAMETER_LIMITS))
    examples = np.unique(np.linspace(values.min(), values.max(), 3))

    def compute_area(value: Floats) -> Floats:
        return np.interp(value, [values.min(), values.max()], [max_diameter**2 / 30, max_diameter**2])

    legend_entries: list[style.LegendEntry] = [
        (style.make_marker("o", markersize=size, color=style.BLUE, alpha=0.6, mew=0), f"{value:,.4g}")
        for size, value in zip(np.sqrt(compute_area(examples)), study.transform.inverse(examples), strict=True)
    ]
    drawing.apply_layout(legend_entries, study.records.name, marker_radius=max_diameter / 2)
    x, y = drawing.get_coordinates(observed_tips).T
    circles = drawing.ax.scatter(x, y, s=compute_area(values), color=style.BLUE, alpha=0.6, linewidths=0, zorder=3)
    circles.set(clip_on=False, in_layout=False, gid="circles")


@document_figure
def tip_values(
    result: StateHolder[Fit],
    *,
    ax: Axes | None = None,
    width: float | None = None,
    layout: LayoutName = "rectangular",
    labels: Labels = None,
    clades: Clades | None = None,
) -> Axes:
    """Draw the tree, with a circle at each observed tip whose area grows with the trait on the modelled scale.

    A range is drawn as its middle. Past 100 tips, where circles would merge, each has a coloured bar instead.

    Parameters
    ----------
    result : FitResult
        Of any model.
    """
    study = get_fit(result).study
    drawing = TreeDrawing(study.source, study.data.tree, TreeOptions(ax, width, layout, labels, clades))
    data = study.data
    observed_tips = np.flatnonzero(data.known & data.tree.is_tip)
    if not observed_tips.size:
        raise ModelError("No tip has a value of the trait to draw. Use plot.ancestral_tree for the estimates.")
    values = ((data.low + data.high) / 2)[observed_tips]
    if drawing.tip_count > _MAX_CIRCLES:
        _draw_tip_bars(drawing, study, observed_tips, values)
    else:
        _draw_tip_circles(drawing, study, observed_tips, values)
    drawing.draw_branches(tree_drawing.build_gray_strokes(data.tree, style.MID_GRAY))
    return drawing.ax
