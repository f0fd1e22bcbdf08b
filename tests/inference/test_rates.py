"""The rate on each branch, and through time."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, Regimes, datasets, plot, simulate
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.rates import compute_rate_curve
from dendropy_qbd.inference.standard_errors import compute_covariance

from ..support import EDGE_CASE_TREES, VALUES, mark_long, parse_newick

HIDDEN_RATE_PARAMS = [0.02, 0.9, 0.6]
GRIDS = [{"levels": "exact"}, {"levels": 25, "bounds": (-1, 2)}]


def get_branch_lengths(table):
    return (table["age_top"] - table["age_foot"]).to_numpy()


@pytest.mark.long
@pytest.mark.parametrize("options", GRIDS, ids=["exact", "grid"])
@pytest.mark.parametrize(
    ("model", "params"), [("HiddenRates", HIDDEN_RATE_PARAMS), ("HiddenRegimes", [0.02, 0.9, 0.8, 0.1, 0.7, 0.6])]
)
def test_hidden_rates_are_the_means_of_stochastic_maps(model, params, options):
    result = QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES | {"b": None}, model, **options).evaluate(
        params
    )
    table, rate = result.rates(), {"1": 0.02, "2": 0.9}
    sampled_rates = np.array(
        [
            [sum(rate[name] * length for name, length in history.segments(node)) for node in table["node"]]
            for history in result.stochastic_maps(1500, rng=0)
        ]
    ) / get_branch_lengths(table)
    assert (np.abs(table["sigma2"] - sampled_rates.mean(axis=0)) < 4 * sampled_rates.std(axis=0) / 1500**0.5).all()


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
def test_the_two_engines_agree(shape):
    tree = parse_newick(EDGE_CASE_TREES[shape])
    exact, on_grid = (
        QBDTraitModel(tree, VALUES, "HiddenRates", se=0.1, root=(-3, 4), **options).evaluate(HIDDEN_RATE_PARAMS).rates()
        for options in ({"levels": "exact"}, {"levels": 300, "bounds": (-3, 4)})
    )
    assert_allclose(exact["sigma2"], on_grid["sigma2"], rtol=0.01)


def test_painted_rates_are_weighted_by_time_and_step_at_their_age(mammals):
    regimes = Regimes.from_ages(mammals, [35], names=["early", "late"])
    model = GaussianTraitModel(mammals, "body_mass", "BMS", regimes=regimes, transform="log")
    result = model.evaluate({"sigma2_early": 3.0, "sigma2_late": 1.0})
    table, curve = result.rates(), compute_rate_curve(get_fit(result))
    early = (table["age_top"] - table["age_foot"].clip(35)).clip(0) / get_branch_lengths(table)
    assert list(table) == ["node", "age_top", "age_foot", "sigma2"]
    assert_allclose(table["sigma2"], 1 + 2 * early)
    assert_allclose(curve.mean, np.where(curve.ages > 35, 3, 1))


def test_an_early_burst_falls_through_time(mammals):
    result = GaussianTraitModel(mammals, "body_mass", "EB", transform="log").evaluate([2.0, -0.05])
    table, curve = result.rates(), compute_rate_curve(get_fit(result))
    start_rate, end_rate = (2 * np.exp(-0.05 * (70 - table[end])) for end in ("age_top", "age_foot"))
    assert_allclose(table["sigma2"], (start_rate - end_rate) / (0.05 * get_branch_lengths(table)))
    assert_allclose(curve.mean, 2 * np.exp(-0.05 * (70 - curve.ages)), rtol=1e-3)


def test_one_rate_is_constant_within_its_interval(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    curve = compute_rate_curve(get_fit(fit))
    assert_allclose([*fit.rates()["sigma2"], *curve.mean], fit.params["sigma2"])
    assert_allclose([curve.lower[0], curve.upper[-1]], fit.intervals().iloc[0, 1:], rtol=0.08)


@pytest.mark.long
def test_the_figures_show_the_fast_clade(rate_shift_result):
    table = rate_shift_result.rates()
    is_fast = table.index.isin(range(1, 38))
    assert table["sigma2"][is_fast].median() > 100 * table["sigma2"][~is_fast].median()
    branches = next(
        collection for collection in plot.rates(rate_shift_result).collections if collection.get_gid() == "branches"
    )
    assert np.corrcoef(branches.get_colors()[:, 0], np.log(table["sigma2"]))[0, 1] > 0.9
    ages, mean = plot.rate_through_time(rate_shift_result).lines[0].get_data()
    total = np.array(
        [
            (np.minimum(table["age_top"], age + 0.4375) - np.maximum(table["age_foot"], age - 0.4375)).clip(0).sum()
            for age in ages
        ]
    )
    assert mean @ total == pytest.approx(table["sigma2"] @ get_branch_lengths(table), rel=0.02)
    plt.close("all")


@pytest.mark.parametrize("model", ["QBD0", "White"])
def test_models_with_no_rate_along_the_tree(mammals, model):
    levels = "exact" if model == "White" else 101
    with pytest.raises(ModelError, match="no rate of diffusion"):
        QBDTraitModel(mammals, "body_mass", model, transform="log", levels=levels).evaluate([1.0]).rates()


def get_legend_texts(ax):
    legend = ax.get_legend()
    texts = [" ".join(text.get_text().split()) for text in (legend.get_title(), *legend.get_texts())]
    plt.close(ax.figure)
    return texts


def test_identified_rates_have_a_band_and_no_note(mammals):
    fit = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
    assert (fit.rates().attrs, get_legend_texts(plot.rate_through_time(fit))) == (
        {},
        ["", "mean over lineages", "95% band"],
    )


@pytest.mark.parametrize(("model", "unidentified"), [*mark_long(("HiddenRates", "switch")), ("EB", "rate")])
def test_unidentified_rates_have_a_note_and_no_band(mammals, model, unidentified):
    fit = QBDTraitModel(mammals, "home_range", model, transform="log", levels="exact").fit()
    title, *keys = get_legend_texts(plot.rate_through_time(fit))
    assert (title, keys) == (fit.rates().attrs["note"], ["mean over lineages"])
    assert f"'{unidentified}'" in title
    assert title in str(fit.rates())


def test_rates_that_follow_the_shape_of_the_tree_say_so(mammals):
    result = GaussianTraitModel(mammals, "body_mass", "Kappa", transform="log").evaluate([0.3, 0.5])
    assert "are no history" in get_legend_texts(plot.rate_through_time(result))[0]


def test_the_band_of_an_early_burst_is_that_of_the_delta_method():
    tree = datasets.load("turtles").tree
    fit = get_fit(GaussianTraitModel(tree, simulate(tree, "EB", [1.0, -0.02], rng=0).tips, "EB").fit())
    curve = compute_rate_curve(fit)
    jacobian = np.array(
        [np.full(len(curve.ages), 1 / fit.params["sigma2"]), curve.ages[0] + curve.ages[-1] - curve.ages]
    )
    half_width = 1.96 * np.sqrt((jacobian * (compute_covariance(fit.maximum) @ jacobian)).sum(axis=0))
    assert_allclose(np.log([curve.mean / curve.lower, curve.upper / curve.mean]), [half_width, half_width], rtol=0.2)
