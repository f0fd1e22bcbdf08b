"""Figures of a fitted curve and its 95% band, against a driver or against time."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from dendropy_qbd._utils.arrays import Floats
from dendropy_qbd._utils.errors import ModelError
from dendropy_qbd._utils.state import StateHolder
from dendropy_qbd.data.study import Study
from dendropy_qbd.diagnostics.adequacy import Contrasts
from dendropy_qbd.inference.driver_effects import DriverEffect, compute_driver_effect, is_trend_only
from dendropy_qbd.inference.fit import Fit, get_fit
from dendropy_qbd.inference.rates import compute_rate_curve, format_rate_warning

from . import canvas, style
from .docstrings import document_figure
from .layout import configure_age_axis, get_age_label

_CURVE_POINT_COUNT = 60
_GROUP_COUNT = 6
_MIN_CONTRAST_RATIO = 1e-3  # Relative to the lowest fitted rate. Near-zero contrasts would stretch the axis.
_MARGIN = 0.08
_MAX_EXPONENT = 100.0  # Prevents overflow in an unbounded band.


def _compute_squared_contrasts(fit: Fit) -> tuple[Floats, Floats]:
    """Return the driver's mean at each contrast, and the squared contrasts, each of which estimates the rate."""
    data = fit.study.data
    error_variances = fit.problem.compute_errors(fit.values) ** 2 / fit.problem.scales.sigma2
    contrasts = Contrasts(data.tree, np.where(data.known, error_variances, np.inf))
    values = np.column_stack([(data.low + data.high) / 2, fit.transformed_states["driver_mean"]])
    standardized, ancestors = contrasts.compute_contrasts(values)
    return ancestors[:, 1], standardized[:, 0] ** 2


def _draw_contrasts(
    ax: Axes, fit: Fit, inverse_transform: Callable[[Floats], Floats], rates: Floats
) -> list[style.LegendEntry]:
    driver_values, squares = _compute_squared_contrasts(fit)
    clipped_squares = squares.clip(_MIN_CONTRAST_RATIO * rates.min())
    dots = ax.scatter(inverse_transform(driver_values), clipped_squares, s=5, color=style.MID_GRAY, linewidths=0)
    groups = np.array_split(np.argsort(driver_values), min(_GROUP_COUNT, len(driver_values)))
    means = np.array([(driver_values[group].mean(), squares[group].mean()) for group in groups])
    mean_markers = ax.scatter(inverse_transform(means[:, 0]), means[:, 1], s=12, color="black", linewidths=0, zorder=4)
    limits = min(clipped_squares.min(), rates.min()) / 2, 2 * max(squares.max(), rates.max())
    style.set_log_scale(ax, "y", limits)
    style.set_axis_label(ax, "y", f"rate of {fit.study.trait_label}")
    return [(dots, "squared contrasts"), (mean_markers, "their means")]


def _draw_tips(ax: Axes, fit: Fit, driver: Study, line: Floats) -> list[style.LegendEntry]:
    """Draw the tips and set the y limits from them, as a poorly estimated `line` may diverge."""
    inverse_transform, known_mask = fit.study.transform.inverse, fit.study.data.known & driver.data.known
    x, y = ((data.low + data.high)[known_mask] / 2 for data in (driver.data, fit.study.data))
    dots = ax.scatter(driver.transform.inverse(x), inverse_transform(y), s=7, color=style.GRAY, linewidths=0, zorder=3)
    values = fit.study.data.low[fit.study.data.known]
    value_range = np.ptp(values)
    visible_values = np.append(values, line.clip(values.min() - value_range, values.max() + value_range))
    margin = _MARGIN * value_range
    ax.set_ylim(*inverse_transform(np.array([visible_values.min() - margin, visible_values.max() + margin])))
    style.configure_trait_axis(ax, fit.study, "y")
    return [(dots, "species")]


def _draw_effect(ax: Axes, fit: Fit, driver_values: Floats, effect: DriverEffect) -> list[style.LegendEntry]:
    inverse_transform = np.exp if effect.subject == "rate" else fit.study.transform.inverse
    is_logarithmic = effect.subject == "rate" or fit.study.options.transform
    limit = _MAX_EXPONENT if is_logarithmic else np.inf
    mean, lower, upper = (inverse_transform(values.clip(-limit, limit)) for values in effect[1:])
    (line,) = ax.plot(driver_values, mean, color=style.BLUE, linewidth=1, zorder=4)
    legend_entries: list[style.LegendEntry] = [(line, f"fitted {effect.subject}")]
    if fit.settings is not None:
        legend_entries.append(style.draw_band(ax, driver_values, lower, upper))
    return legend_entries


@document_figure
def driver(result: StateHolder[Fit], *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the fitted rate, optimum or line against the driver, with its 95% band and the data.

    Beside a rate, the data are the squared independent contrasts. Most lie below the rate, and their means near it.

    Parameters
    ----------
    result : FitResult
        Of "DrivenRate", "DrivenOptimum" or "Correlated".
    """
    fit = get_fit(result)
    study, driver_data = fit.study.driver, fit.study.data.driver
    if study is None or driver_data is None:
        raise ModelError("This fit has no driver. Give driver= to QBDTraitModel or compare.")
    driver_values = np.linspace(driver_data.scale.minimum, driver_data.scale.maximum, _CURVE_POINT_COUNT)
    effect, inverse_transform = compute_driver_effect(fit, driver_values), study.transform.inverse
    ax, caution = canvas.ensure_axes(ax, width), None
    if is_trend_only(fit):
        legend_entries, caution = _draw_tips(ax, fit, study, np.empty(0)), "The data show no optimum, so none is drawn"
    else:
        legend_entries = _draw_effect(ax, fit, inverse_transform(driver_values), effect)
        if effect.subject == "rate":
            legend_entries += _draw_contrasts(ax, fit, inverse_transform, np.exp(effect.mean))
        else:
            legend_entries += _draw_tips(ax, fit, study, effect.mean)
    ax.set_xlim(*inverse_transform(driver_values[[0, -1]] + np.array([-1, 1]) * _MARGIN / 2 * np.ptp(driver_values)))
    style.configure_trait_axis(ax, study, "x")
    style.draw_legend(ax, legend_entries, caution)
    return ax


_LOG_AXIS_RATIO = 30
_MIN_BAND_RATIO = 1 + 1e-5
_MAX_BAND_RATIO = 5.0  # Relative to the highest mean. A wider band is clipped.


@document_figure
def rate_through_time(result: StateHolder[Fit], *, ax: Axes | None = None, width: float | None = None) -> Axes:
    """Draw the mean rate of the lineages at each age, with a 95% band.

    The band holds the error of the estimated rates, from the curvature of the likelihood, and that of any hidden
    history, from stochastic maps. It is widest where the lineages are few, and is left out, with the reason, where
    the data do not bound a rate.

    Parameters
    ----------
    result : FitResult
        Of a model with hidden or painted rates, or a rescaled tree.
    """
    fit = get_fit(result)
    curve, tree, ax = compute_rate_curve(fit), fit.study.data.tree, canvas.ensure_axes(ax, width)
    (line,) = ax.plot(curve.ages, curve.mean, color=style.BLUE, linewidth=1)
    legend_entries: list[style.LegendEntry] = [(line, "mean over lineages")]
    if (curve.upper > _MIN_BAND_RATIO * curve.lower).any():
        legend_entries.append(style.draw_band(ax, curve.ages, curve.lower, curve.upper))
    y_max = 1.05 * min(np.fmax(curve.upper, curve.mean).max(), _MAX_BAND_RATIO * curve.mean.max())
    if 0 < _LOG_AXIS_RATIO * curve.mean.min() < curve.mean.max():
        style.set_log_scale(ax, "y", (np.fmax(curve.lower.min(), curve.mean.min() / _MAX_BAND_RATIO), y_max))
    else:
        ax.set_ylim(0, y_max)
    style.set_axis_label(ax, "y", style.format_rate_label(fit.study))
    ax.set_xlabel(get_age_label(tree))
    style.draw_legend(ax, legend_entries, format_rate_warning(fit) or None)
    canvas.compute_layout_size(ax)
    configure_age_axis(ax, float(tree.depth.max()), 4)
    return ax
