import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, Regimes, compare, datasets, simulate
from dendropy_qbd.analyses.comparison.report import format_comparison_call

from ..support import list_note_kinds, mark_long

MODELS = ["BM", "BMS"]


@pytest.fixture(autouse=True)
def _use_fast_default_models(monkeypatch):
    monkeypatch.setattr(
        "dendropy_qbd.analyses.comparison.compare.list_default_models", lambda _: (["BM", "OU", "BMS"], [])
    )


@pytest.fixture(scope="module")
def data():
    """Lognormal values, with the clade of the largest painted, so that the untransformed values favour BMS."""
    tree = datasets.load("mammals").tree
    regimes = Regimes.from_clades(tree, {"carnivore": ("U._maritimus", "P._leo")}, background="herbivore")
    trait = np.exp(simulate(tree, "BM", [0.05], root=3.0, rng=14).tips)
    return tree, trait, regimes


def run_compare(data, models=None, tree_count=None, **options):
    tree, trait, regimes = data
    return compare([tree] * tree_count if tree_count else tree, trait, models, regimes=regimes, n_jobs=1, **options)


@pytest.mark.parametrize("tree_count", [None, *mark_long(2)])
@pytest.mark.parametrize("options", [{}, {"se": 0.01}, {"root": 20.0}, {"fixed": {"alpha": 0.01}}])
def test_the_default_models_select_logarithms(data, tree_count, options):
    comparison = run_compare(data, None, tree_count, **options)
    assert list_note_kinds(comparison)[0] == "log_scale_selected"
    assert "logarithms" in comparison.summary().splitlines()[0]
    explicit = run_compare(data, None, tree_count, transform="log", **options)
    pd.testing.assert_frame_equal(comparison.table, explicit.table)
    assert "logarithms" not in explicit.summary().splitlines()[0]


@pytest.mark.parametrize("options", [{"fixed": {"theta": 20.0}}, {"root": 0.0}])
def test_options_on_the_untransformed_scale_keep_it(data, options):
    comparison = run_compare(data, **options)
    assert "log_scale_selected" not in list_note_kinds(comparison)
    assert comparison.verdict.model == "BM(log)"


@pytest.mark.parametrize("models", [None, MODELS])
def test_transform_none_keeps_the_scale_and_the_regimes(data, models):
    comparison = run_compare(data, models, transform="none")
    assert comparison.verdict.model == "BMS"
    assert list_note_kinds(comparison)[0] == "better_as_logs"


def test_specimens_are_averaged_on_the_selected_scale(data):
    tree, trait, regimes = data
    specimens = tree, pd.concat([trait * 0.99, trait * 1.02]), regimes
    expected = run_compare(specimens, specimens=True, transform="log")
    pd.testing.assert_frame_equal(run_compare(specimens, specimens=True).table, expected.table)


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_list_gains_a_log_baseline_with_a_density_in_the_traits_units(data, unit):
    tree, trait, regimes = data
    comparison = run_compare((tree, unit * trait, regimes), MODELS)
    assert (comparison.verdict.model, comparison.verdict.is_settled) == ("BM(log)", True)
    standalone = GaussianTraitModel(tree, unit * trait, "BM", transform="log").fit()
    expected = standalone.log_likelihood - np.log(unit * trait).sum()
    assert comparison.table["log_likelihood"]["BM(log)"] == pytest.approx(expected)


@pytest.mark.parametrize("tree_count", [None, 2])
def test_ancestors_of_a_log_baseline_are_in_the_traits_units(data, tree_count):
    comparison = run_compare(data, MODELS, tree_count)
    expected = GaussianTraitModel(*data[:2], "BM", transform="log").fit().ancestral_states()["median"].to_numpy()
    for states in (comparison.ancestral_states(), comparison["BM(log)"].ancestral_states()):
        assert states["median"].to_numpy() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("models", "transform"), [(None, None), (None, "none"), (MODELS, None)])
def test_the_call_reproduces_the_comparison(data, models, transform):
    comparison = run_compare(data, models, transform=transform)
    variables = dict(zip(("tree", "trait", "regimes"), data, strict=True))
    exec(format_comparison_call(comparison), variables)
    pd.testing.assert_frame_equal(variables["comparison"].table, comparison.table)
    assert variables["comparison"].verdict.sentence == comparison.verdict.sentence
