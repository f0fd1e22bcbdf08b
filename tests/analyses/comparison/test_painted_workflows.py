"""Painted regimes in every user workflow."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import (
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    Regimes,
    compare,
    datasets,
    fit_tree_sample,
    fit_trees,
    likelihood_ratio_test,
    load_result,
    read_tree,
    simulate,
)
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.models.registry import PAINTED

from ...likelihood.test_painted import load_painted_mammals
from ...support import parse_newick

TREE, REGIMES = load_painted_mammals()


def fit_painted(name, regimes=REGIMES):
    return GaussianTraitModel(TREE, "home_range", name, regimes=regimes, transform="log").fit()


def test_a_saved_result_keeps_its_regimes(tmp_path):
    fit = fit_painted("OUMV+noise")
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert loaded.simulate(TREE, rng=1).tips.tolist() == pytest.approx(fit.simulate(rng=1).tips.tolist())
    pd.testing.assert_frame_equal(*(result.ancestral_states().drop(columns="node") for result in (loaded, fit)))


def test_uncertainty():
    fit = fit_painted("OUM")
    interval = fit.intervals().loc["theta_bear"]
    assert interval["lower"] < fit.params["theta_bear"] < interval["upper"]
    assert fit.bootstrap(3, n_jobs=1)["theta_bear"].nunique() == 3
    assert fit.adequacy(19)["p_value"].notna().all()
    assert (likelihood_ratio_test(fit_painted("OU"), fit, 3, n_jobs=1).simulated > -1e-6).all()


def test_large_alpha_keeps_simulated_tips_at_their_optima():
    optima = {"bear": 10.0, "carnivore": 20.0, "herbivore": 30.0}
    simulation = simulate(TREE, "OUM", [0.01, 5.0, *optima.values()], regimes=REGIMES, rng=1)
    assert set(simulation.phases) == set(optima)
    assert simulation.tips.to_numpy() == pytest.approx(simulation.phases.map(optima).to_numpy(), abs=0.2)
    assert simulation.nodes["value"][0] == 30.0


def test_a_comparison_gains_the_painted_models():
    simulation = simulate(TREE, "OUM", [0.3, 0.2, 9.0, 5.0, 1.0], regimes=REGIMES, rng=1)
    comparison = compare(TREE, simulation.tips, ["BM", "OU"], regimes=REGIMES, levels="exact")
    log_likelihoods = comparison.table["log_likelihood"]
    assert set(log_likelihoods.index) == {"BM", "OU", *PAINTED}
    for nested_model, full_model in [
        ("BM", "BMS"),
        ("OU", "OUM"),
        ("BMS", "OUMV"),
        ("OUMV", "OUMVA"),
        ("OUMA", "OUMVA"),
    ]:
        assert log_likelihoods[full_model] >= log_likelihoods[nested_model] - 1e-9
    assert "favour a difference between the painted regimes" in comparison.summary()


def test_on_a_grid_painted_models_share_the_uniform_root():
    comparison = compare(TREE, "home_range", ["BMS"], regimes=REGIMES, transform="log", levels=101)
    standalone = GaussianTraitModel(TREE, "home_range", "BMS", regimes=REGIMES, transform="log", root="uniform").fit()
    assert set(comparison) == {"BMS", "BoundedBM"}
    assert comparison["BMS"].log_likelihood == pytest.approx(standalone.log_likelihood)


def test_many_maps_of_one_tree():
    slices = Regimes.from_ages(TREE, 10, ["old", "young"])
    table = fit_trees(TREE, "home_range", "BMS", regimes=[REGIMES, slices], transform="log", n_jobs=1)
    assert table["log_likelihood"].tolist() == pytest.approx(
        [fit_painted("BMS", m).log_likelihood for m in (REGIMES, slices)]
    )
    assert np.isnan(table["sigma2_old"]).tolist() == [True, False]
    by_function = fit_trees(
        [TREE], "home_range", "BMS", regimes=lambda tree: Regimes.from_ages(tree, 10), transform="log", n_jobs=1
    )
    assert by_function["log_likelihood"][0] == pytest.approx(table["log_likelihood"][1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GaussianTraitModel(TREE, "home_range", "OUM"), "Give regimes="),
        (lambda: GaussianTraitModel(TREE, "home_range", "OUM", regimes={"a": 1}), "must be a Regimes"),
        (lambda: QBDTraitModel(TREE, "home_range", "OUM"), "Give regimes="),
        (lambda: compare(TREE, "home_range", regimes=REGIMES, phases={"P._leo": "a"}), "cannot be used together"),
        (lambda: fit_trees([TREE] * 3, "home_range", "BMS", regimes=[REGIMES] * 2, n_jobs=1), "2 maps.*more trees"),
        (lambda: fit_painted("BMS").simulate(parse_newick("(a:1,b:1);")), "regimes of the other tree"),
    ],
)
def test_invalid_arguments_raise(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_trees_use_their_own_maps(tmp_path):
    REGIMES.write(tmp_path / "map.simmap")
    tree, values = read_tree(tmp_path / "map.simmap"), datasets.load("mammals").traits["home_range"]
    table = fit_trees([tree], values, "OUM", transform="log", n_jobs=1)
    assert table["log_likelihood"][0] == pytest.approx(fit_painted("OUM").log_likelihood)


@pytest.mark.filterwarnings("ignore:.*converge")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_map_in_a_sample_gets_the_notes_that_it_would_get_alone(n_jobs):
    maps = [Regimes.from_ages(TREE, [age]) for age in (5, 20, 45)]
    values = simulate(TREE, "OU", {"sigma2": 1.0, "alpha": 0.3, "theta": 0.0}, root=0.0, rng=1).tips
    standalone = [GaussianTraitModel(TREE, values, "OUM", regimes=regimes).fit(n_jobs=1) for regimes in maps]
    sample = fit_tree_sample(TREE, values, "OUM", regimes=maps, n_jobs=n_jobs)
    assert any(fit.notes != get_fit(fit).optimum.notes for fit in standalone)
    assert sample.table["note"].tolist() == [" ".join(fit.notes) for fit in standalone]
    assert sample.table.equals(fit_trees(TREE, values, "OUM", regimes=maps, n_jobs=1))
    counts = Counter(kind for fit in standalone for kind in {note.kind for note in fit.notes})
    assert {note.kind: note.split(":")[0] for note in sample.notes} == {
        kind: f"On {count} of the 3 maps" for kind, count in counts.items()
    }
    assert sample.summary().splitlines()[0].endswith("on 3 of 3 maps")
    assert f"{sample.table['sigma2'].median():.4g}" in sample.summary()
