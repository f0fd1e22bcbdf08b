"""The positions, colors and labels in tree figures."""

import matplotlib as mpl
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, ModelError, QBDTraitModel, Regimes, TreeError, plot
from dendropy_qbd.plot.style import get_distinct_colors

from ..support import EDGE_CASE_TREES, VALUES, parse_newick


def find_collection(ax, gid):
    (match,) = [collection for collection in ax.collections if collection.get_gid() == gid]
    return match


def get_legend_labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture
def fossils():
    return GaussianTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES).fit()


@pytest.fixture
def island():
    tree = parse_newick("(a:4,(b:2,c:2):2);")
    return tree, Regimes.from_clades(tree, {"island": ("b", "c")}, background="mainland", stem=0.25)


def test_fossil_branches_end_at_the_tip_age_and_color(fossils):
    ax = plot.ancestral_tree(fossils, uncertainty=False)
    lines = find_collection(ax, "branches")
    pairs = zip(lines.get_segments(), lines.get_colors(), strict=True)
    color_by_endpoint = {tuple(segment[1].round(9)): color for segment, color in pairs}
    assert {(1.6, 0), (0.3, 1), (1.9, 2), (0, 3)} <= set(color_by_endpoint)
    assert_allclose([color_by_endpoint[1.6, 0], color_by_endpoint[1.9, 2]], mpl.colormaps["viridis"]([0.0, 1.0]))
    assert ax.xaxis_inverted()
    assert {text.get_text(): text.get_position()[0] for text in ax.texts} == pytest.approx(
        {"a": 1.6, "b": 0.3, "c": 1.9, "d": 0}, abs=0.03
    )


def test_in_a_fan_the_radius_is_the_depth(fossils):
    tips = find_collection(plot.tip_values(fossils, layout="fan"), "circles").get_offsets()
    assert_allclose(np.hypot(*tips.T)[:3], [0.7, 2, 0.4])


def test_a_regime_starts_part_way_along_its_branch(island):
    tree, regimes = island
    fit = GaussianTraitModel(tree, {"a": 1, "b": 2, "c": 4}, "BMS", regimes=regimes).evaluate([2, 0.5])
    for ax in (plot.regimes(regimes, tree), plot.regimes(fit), plot.phase_tree(fit), plot.phenogram(fit)):
        lines = find_collection(ax, "branches")
        assert_allclose([segment[0, 0] for segment in lines.get_segments()], [4, 4, 2.5, 2, 2])
        assert_allclose(lines.get_colors(), get_distinct_colors(2)[[1, 1, 0, 0, 0]])
    assert get_legend_labels(ax)[:2] == ["island (σ² 2)", "mainland (σ² 0.5)"]


def test_phenogram_marks_optima_in_trait_units_and_counts_those_off_scale(island):
    tree, regimes = island
    model = GaussianTraitModel(tree, {"a": 1, "b": 2, "c": 4}, "OUM", regimes=regimes, transform="log")
    ax = plot.phenogram(model.evaluate([1, 0.5, 1, 0]))
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([np.e, 1])
    assert [text.get_text() for text in ax.texts] == ["a", "b", "c"]
    assert "optimum (1 off the scale)" in get_legend_labels(plot.phenogram(model.evaluate([1, 0.001, 100, 0])))


def test_the_phenogram_draws_the_observations_and_not_their_noisy_estimates():
    values = {"a": 0.01, "b": (2, 900), "c": 200, "d": 3}
    model = QBDTraitModel(parse_newick(EDGE_CASE_TREES["fossils"]), values, "BM+noise", levels="exact", transform="log")
    result = model.evaluate([0.01, 2.0])
    ax = plot.phenogram(result)
    assert result.ancestral_states()["lower"].min() > 0.1
    assert_allclose(find_collection(ax, "observed").get_offsets(), [[1.6, 0.01], [1.9, 200], [0, 3]], atol=1e-12)
    assert_allclose(find_collection(ax, "ranges").get_segments(), [[[0.3, 2], [0.3, 900]]])
    assert ax.get_ylim()[0] < 0.01 < 900 < ax.get_ylim()[1]
    assert get_legend_labels(ax)[-2:] == ["observed", "observed range"]


def test_root_marker_has_the_colors_of_the_hpd_bounds(fossils):
    states = fossils.ancestral_states()
    visible_values = [*states["median"], *states[~states["is_tip"]][["lower", "upper"]].to_numpy().ravel()]
    bounds = np.interp([states["lower"][0], states["upper"][0]], [min(visible_values), max(visible_values)], [0, 1])
    assert_allclose(
        find_collection(plot.ancestral_tree(fossils), "pies").get_facecolors()[:2], mpl.colormaps["viridis"](bounds)
    )


def test_a_clades_bar_spans_its_tips(two_rate_result):
    ax = plot.phase_tree(two_rate_result, clades={"Bears": ("U._maritimus", "U._americanus")}, labels=["P._leo"])
    assert [text.get_text() for text in ax.texts] == ["Bears", "P. leo"]
    assert ax.collections[0].get_segments()[0][:, 1].round().tolist() == [0, 2]


def test_posterior_title_names_the_requested_tips(two_rate_result):
    assert (
        plot.posterior(two_rate_result, ("U._arctos", "C._lupus")).get_title()
        == "the ancestor of U. arctos and C. lupus"
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"width": 7}, ModelError, "millimetres"),
        ({"width": 85, "ax": mpl.figure.Figure().subplots()}, ModelError, "one or the other"),
        ({"layout": "fun"}, ModelError, "fan"),
        ({"clades": {"Bears": ("a", "z")}}, TreeError, "no tip 'z'"),
        ({"clades": ["a", "b"]}, ModelError, "each name"),
        ({"labels": [("a", "b")]}, TreeError, "clades="),
    ],
)
def test_bad_options_are_explained(fossils, options, error, message):
    with pytest.raises(error, match=message):
        plot.ancestral_tree(fossils, **options)


@pytest.mark.long
def test_shifts_color_branches_by_evidence_and_report_no_notable_branch(two_rate_result, fossils):
    ax = plot.shifts(two_rate_result)
    (scale,) = [mesh for mesh in ax.figure.axes[1].collections if mesh.get_array() is not None]
    factors = two_rate_result.shifts().sort_index()["bayes_factor"].to_numpy()
    assert_allclose(find_collection(ax, "branches").get_colors(), scale.to_rgba(np.log10(factors).clip(0, 3) / 3))
    assert "no branch stands out" in ax.figure.axes[1].get_xlabel()
    assert ax.get_legend() is None
    with pytest.raises(ModelError, match="no shifts"):
        plot.shifts(fossils)


def test_a_shift_that_stands_out_is_marked_with_its_direction(rate_shift_result):
    ax, strongest_shift = plot.shifts(rate_shift_result), rate_shift_result.shifts().iloc[0]
    assert_allclose(
        find_collection(ax, "marks").get_offsets()[:, 0],
        [(strongest_shift["age_top"] + strongest_shift["age_foot"]) / 2],
    )
    assert get_legend_labels(ax) == ["slower to faster (1 → 2)"]
    assert "stands out" not in ax.figure.axes[1].get_xlabel()


def test_painted_shifts_have_markers_and_no_colorbar(island):
    tree, regimes = island
    ax = plot.shifts(GaussianTraitModel(tree, {"a": 1, "b": 2, "c": 4}, "BMS", regimes=regimes).evaluate([0.5, 2]))
    assert (get_legend_labels(ax), len(ax.figure.axes)) == (["faster to slower (mainland → island)"], 1)


def test_dense_tree_has_colored_tip_bars_and_a_width_legend():
    tree = parse_newick("(" + ",".join(f"(a{pair}:1,b{pair}:1):1" for pair in range(260)) + ");")
    values = {f"{side}{pair}": pair + (side == "b") for pair in range(260) for side in "ab"}
    ax = plot.tip_values(GaussianTraitModel(tree, values).evaluate([1]), labels=False)
    assert_allclose(
        find_collection(ax, "dashes").get_colors(), mpl.colormaps["viridis"](np.array(list(values.values())) / 260)
    )
    assert get_legend_labels(ax) == ["branch to 1 tip", "to 10 tips", "to 100 tips"]
    assert ax.get_legend().get_lines()[0].get_linewidth() == min(find_collection(ax, "branches").get_linewidths())
