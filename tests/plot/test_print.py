"""Figures have the requested size, and legible text that neither overlaps nor is clipped."""

import io
import itertools
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.path import Path
from matplotlib.text import Text

from dendropy_qbd import GaussianTraitModel, compare, plot

from ..support import parse_newick

DPI = 300


def collect_drawn_texts(figure):
    drawn, draw = [], Text.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, renderer: (drawn.append(text), draw(text, renderer)))
        figure.set_dpi(DPI)
        figure.draw_without_rendering()
    return [text for text in dict.fromkeys(drawn) if text.get_visible() and text.get_text().strip()]


def compute_corners(text, renderer):
    """Return the corners of the rotated bounding box of `text`."""
    angle = text.get_rotation()
    center = text.get_window_extent(renderer).get_points().mean(axis=0)
    text.set_rotation(0)
    size = text.get_window_extent(renderer).size - [0, DPI / 72]  # A line has about a point of empty space.
    text.set_rotation(angle)
    box = size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) / 2
    return center + mpl.transforms.Affine2D().rotate_deg(angle).transform(box)


def find_text_defects(ax):
    figure, renderer = ax.figure, RendererAgg(1, 1, DPI)
    boxes = [(text, Path(compute_corners(text, renderer))) for text in collect_drawn_texts(figure)]
    defects = [("size", text.get_text()) for text, _ in boxes if not 6 <= text.get_size() <= 8]
    defects += [
        ("cut", text.get_text()) for text, box in boxes if not all(figure.bbox.contains(*p) for p in box.vertices)
    ]
    pairs = itertools.combinations(boxes, 2)
    return defects + [(a.get_text(), b.get_text()) for (a, one), (b, other) in pairs if one.intersects_path(other)]


def build_caterpillar_tree(tip_count):
    names = [f"Genus_$pécies_{'long' * (tip % 7)}_{tip}" for tip in range(tip_count)]
    text = f"{names[0]}:1"
    for name in names[1:]:
        text = f"({text},{name}:{len(name)}):1"
    trait = pd.Series(np.exp(np.random.default_rng(1).normal(8, 2, tip_count)), index=names, name="mass, in $ or µg")
    return parse_newick(text + ";"), trait


@pytest.fixture(scope="module")
def dense_fit():
    return GaussianTraitModel(*build_caterpillar_tree(130), transform="log").fit()


def test_find_text_defects_detects_each_kind():
    ax = mpl.figure.Figure().subplots()
    ax.set_axis_off()
    for x, label, size, angle in [
        (0.5, "over", 7, 40),
        (0.5, "print", 7, 0),
        (1.11, "outside", 7, 0),
        (0, "big", 9, 0),
    ]:
        ax.text(x, 0.5, label, size=size, rotation=angle)
    assert find_text_defects(ax) == [("size", "big"), ("cut", "outside"), ("over", "print")]


@pytest.mark.parametrize(("width", "layout"), [(85, "rectangular"), (85, "fan"), (170, "fan")])
def test_dense_tree_labels_a_subset_and_reports_the_count(dense_fit, width, layout):
    names = list(dense_fit.ancestral_states().query("is_tip")["label"])
    clades = {"A small $ clade": names[:2], "Another": names[:5], "Most": names[:100]}
    ax = plot.ancestral_tree(dense_fit, width=width, layout=layout, clades=clades)
    assert ax.figure.get_figwidth() == pytest.approx(width / 25.4)
    note = next(text for text in ax.texts if text.get_gid() == "named")
    assert note.get_text() == f"{sum(text.get_style() == 'italic' for text in ax.texts)} of 130 tips are named"
    assert "named" not in ax.get_xlabel()
    assert find_text_defects(ax) == []


@pytest.mark.long
def test_a_taller_figure_names_every_tip(dense_fit):
    for draw in (plot.tip_values, plot.phenogram):
        ax = draw(dense_fit, width=85, labels=True)
        assert (len(ax.texts), find_text_defects(ax)) == (130, [])


@pytest.mark.parametrize(
    "draw",
    [
        plot.phase_tree,
        plot.phenogram,
        plot.histogram,
        plot.tip_likelihoods,
        plot.root_likelihoods,
        plot.stationary,
        partial(plot.posterior, node=("U._cinereoargenteus", "G._camelopardalis", "U._maritimus")),
    ],
)
def test_figures_fit_column_width(two_rate_result, draw):
    assert find_text_defects(draw(two_rate_result, width=85)) == []


@pytest.mark.long
def test_long_comparison_fits_column_width(mammals):
    names = ["BM", "OU", "EB", "White", "Lambda", "Kappa", "Delta", "BM+noise", "OU+noise", "EB+noise"]
    comparison = compare(mammals, "home_range", names, transform="log", levels=101)
    assert find_text_defects(plot.comparison(comparison, width=85)) == []
    assert find_text_defects(plot.profile(comparison["OU"], "alpha", width=85)) == []


def test_saved_text_is_text_and_the_users_settings_stay(two_rate_result):
    before = dict(mpl.rcParams)
    figure, svg, pdf = plot.posterior(two_rate_result).figure, io.StringIO(), io.BytesIO()
    figure.savefig(svg, format="svg")
    figure.savefig(pdf, format="pdf")
    assert ">the root</text>" in svg.getvalue()
    assert b"/CIDFontType2" in pdf.getvalue()
    assert dict(mpl.rcParams) == before


def test_scales_have_enough_tick_labels(two_rate_result):
    ax = plot.ancestral_tree(two_rate_result, width=85, layout="fan", labels=False)
    assert {"10", "100", "1,000"} <= {text.get_text() for text in collect_drawn_texts(ax.figure)}
    rings = [
        text for text in plot.tip_values(two_rate_result, width=85, layout="fan").texts if text.get_text().isdigit()
    ]
    assert len(rings) >= 2
