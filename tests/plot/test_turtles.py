"""The figures of a real tree that is too large for all its names."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import QBDTraitModel, compare, datasets, plot, read_traits, read_tree
from dendropy_qbd.analyses.trait.report.shifts import describe_shifts
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.shifts import compute_shift_evidence

from ..support import ROOT
from .test_print import find_text_defects

TREE, TRAITS = datasets.load("turtles")


@pytest.fixture(scope="module")
def turtles():
    model = QBDTraitModel(TREE, "length", "HiddenOptima+noise", levels="exact", transform="log")
    yield model.evaluate([0.0058, 0.026, 3.04, 4.86, 0.0115, 0.18])
    plt.close("all")


def find_collection(ax, name):
    return next(collection for collection in ax.collections if collection.get_gid() == name)


@pytest.mark.long
@pytest.mark.parametrize("layout", ["rectangular", "fan"])
def test_bars_show_the_values_and_no_name_is_cut(turtles, layout):
    ax = plot.tip_values(turtles, width=85, layout=layout)
    lengths = [np.hypot(*np.diff(bar, axis=0)[0]) for bar in find_collection(ax, "dashes").get_segments()]
    values = np.log(TRAITS["length"][[tip.taxon.label for tip in TREE.leaf_node_iter()]])
    assert np.corrcoef(lengths, values)[0, 1] == pytest.approx(1)
    assert [text.get_text() for text in ax.texts if "…" in text.get_text()] == []
    assert find_text_defects(ax) == []


def test_the_phenogram_has_the_intervals_of_a_few_ancestors(turtles):
    ax = plot.phenogram(turtles, width=85)
    bars = find_collection(ax, "intervals").get_segments()
    assert 3 <= len(bars) <= 8
    assert_allclose(bars[0][:, 1], turtles.ancestral_states().loc[0, ["lower", "upper"]].astype(float))
    assert "D. coriacea" in [text.get_text() for text in ax.texts]


def test_large_delta_compresses_the_comparison_axis():
    ax = plot.comparison(compare(TREE, "length", ["OU+noise", "BM+noise", "White"], levels="exact", transform="log"))
    at_ten, at_end = (ax.transData + ax.transAxes.inverted()).transform([(10, 0), (219, 0)])[:, 0]
    assert at_ten > 0.35 * at_end


def test_the_report_finds_the_giant_tortoises_and_spells_their_names():
    data_directory = ROOT / "dendropy_qbd" / "data" / "datasets"
    tree, traits = read_tree(data_directory / "turtles.nwk"), read_traits(data_directory / "turtles.csv")
    fit = QBDTraitModel(tree, traits["length"], "HiddenOptima+noise", levels="exact", transform="log").fit()
    sentence = describe_shifts(compute_shift_evidence(get_fit(fit)))
    assert "One branch stands out. It leads to the common ancestor of Dipsochelys hololissa and Geochelone" in sentence
