import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from dendropy_qbd.chain import stationary_distribution
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, QBDTraitModel, compare, plot

from ..support import EDGE_CASE_TREES, parse_newick

FIGURES = [
    *((name, ()) for name in ("ancestral_tree", "phase_tree", "tip_values", "phenogram", "histogram", "posterior")),
    ("tip_likelihoods", ()),
    *(("stationary", (kind,)) for kind in ("levels", "phases", "states", "traits")),
    *(("root_likelihoods", (given,)) for given in ("level_phase", "trait_phase", "trait")),
]


@pytest.mark.parametrize("transform", [None, "log10", "sqrt", "logit"])
def test_every_figure_renders_special_characters_on_user_axes(transform):
    tree = parse_newick(EDGE_CASE_TREES["fossils"].replace("a", r"'$\bad{$'"))
    trait = pd.Series([0.1, (0.4, 0.5), 0.9], index=[r"$\bad{$", "b", "c"], name="$^$")
    result = QBDTraitModel(tree, trait, "QBD3", transform=transform).evaluate([90, 60, 70, 70, 50, 70, 30, 30])
    for name, arguments in FIGURES:
        ax = mpl.figure.Figure().subplots()
        assert getattr(plot, name)(result, *arguments, ax=ax) is ax
        ax.figure.savefig(io.BytesIO(), dpi=30)
        assert ax.has_data()
        assert ax.get_xlabel()


def test_axes_are_in_the_traits_units(two_rate_result):
    heights, edges, _ = plot.stationary(two_rate_result).patches[0].get_data()
    assert_allclose(edges, np.exp(two_rate_result.grid.edges))
    assert_allclose(heights, stationary_distribution(two_rate_result.generator).sum(axis=1))
    assert plot.histogram(two_rate_result).patches[0].get_data().values.sum() == 49
    ax = plot.phenogram(two_rate_result)
    observed = next(collection for collection in ax.collections if collection.get_gid() == "observed")
    assert (ax.get_yscale(), observed.get_offsets()[:, 1].max()) == ("log", 2000)


def test_comparison_and_profile(mammals):
    comparison = compare(mammals, "home_range", ["BM", "OU"], transform="log", levels=101)
    assert [label.get_text() for label in plot.comparison(comparison).get_yticklabels()] == list(comparison.table.index)
    assert plot.profile(comparison["OU"], "alpha").lines[0].get_ydata().max() == pytest.approx(
        comparison["OU"].log_likelihood
    )
    with pytest.raises(ModelError, match="no levels"):
        plot.stationary(comparison["OU"])
