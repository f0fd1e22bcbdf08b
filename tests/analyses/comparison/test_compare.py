from functools import partial

import numpy as np
import pytest
from tqdm import tqdm

from dendropy_qbd import (
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    QBDWarning,
    TraitError,
    compare,
    models,
    simulate,
)

from ...support import EDGE_CASE_TREES, VALUES, generate_random_newick, get_note, parse_newick


def test_every_model_has_the_same_root_and_scale(mammals):
    comparison = compare(mammals, "body_mass", ["BM", "OU", "QBD0"], transform="log")
    table = comparison.table
    assert set(table.index) == {"BM", "OU", "QBD0", "BoundedBM"}
    assert list(table.columns[:7]) == ["k", "log_likelihood", "aic", "aicc", "delta", "weight", "converged"]
    standalone = GaussianTraitModel(mammals, "body_mass", transform="log", root="uniform").fit()
    assert table.loc["BM", "log_likelihood"] == comparison["BM"].log_likelihood == standalone.log_likelihood
    assert table["weight"].sum() == pytest.approx(1)
    assert table["aicc"].is_monotonic_increasing
    assert comparison.best is comparison[table.index[0]]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_model_never_scores_below_a_nested_model(seed):
    tree = parse_newick(generate_random_newick(np.random.default_rng(seed), 20))
    nested_models = {
        "OU": "BM",
        "Trend": "BoundedBM",
        "BoundedOU": "BoundedBM",
        "HiddenRates": "BoundedBM",
        "HiddenTrends": "Trend",
        "HiddenOptima": "BoundedOU",
        "HiddenRates(free)": "HiddenRates",
        "HiddenRates(4)": "HiddenRates",
        "QBD0(untied)": "QBD0",
    }
    trait = simulate(tree, "BM", [1.0], rng=seed).tips
    scores = compare(tree, trait, [*nested_models, *nested_models.values()], levels=25, starts=1, se=0.3).table[
        "log_likelihood"
    ]
    for full_model, nested_model in nested_models.items():
        assert scores[full_model] >= scores[nested_model] - 1e-9, full_model


def test_a_model_that_fails_gets_a_row(mammals):
    def broken(rate):
        raise RuntimeError("no blocks today")

    with pytest.warns(QBDWarning, match="broken could not be fitted"):
        comparison = compare(mammals, "body_mass", [models.Custom(broken), "BM"], transform="log")
    assert list(comparison.table.index) == ["BM", "BoundedBM", "broken"]
    assert "no blocks today" in comparison.table["note"]["broken"]
    assert "no blocks today" in comparison.summary()
    with pytest.raises(ModelError, match="It failed"):
        comparison["broken"]


def test_too_few_values_for_aicc():
    comparison = compare(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, ["BM", "OU"])
    assert comparison.criterion == "aic"
    assert get_note(comparison, "ranked_by_aic") in " ".join(comparison.summary().split())
    assert comparison.table["weight"].notna().all()


def test_a_gain_from_the_grid_alone_is_named():
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 30).replace("t0:", "(t0:1e-4,twin:1e-4):"))
    trait = simulate(tree, "BM", [1.0], rng=0).tips
    trait["twin"] = trait["t0"] + 0.1
    with pytest.warns(QBDWarning, match="BoundedBM"):
        comparison = compare(tree, trait, ["QBD0"], levels=31)
    assert get_note(comparison, "grid_gap").values["side"] == "above"


def test_observed_phases_count_in_every_model(mammals):
    truth = simulate(mammals, "HiddenRates", [0.1, 0.1, 0.02], bounds=(-15, 15), root=0.0, rng=3)
    without_phases = compare(mammals, truth.tips, ["BM"], levels=101).table
    with_phases = compare(
        mammals, truth.tips, ["BM", "HiddenRates"], phases=truth.phases.map({1: "x", 2: "y"}), levels=101
    ).table
    added = (with_phases["log_likelihood"] - without_phases["log_likelihood"]).dropna()
    assert added["BM"] == pytest.approx(added["BoundedBM"], abs=1e-6)
    assert added["BM"] < -5
    assert with_phases["k"].to_dict() == {"BM": 2, "BoundedBM": 2, "HiddenRates": 3}


@pytest.mark.long
def test_a_compared_model_equals_its_standalone_fit(mammals):
    compared = compare(mammals, "home_range", ["BoundedOU"], transform="log", fixed={"theta": 2.0})["BoundedOU"]
    standalone = QBDTraitModel(mammals, "home_range", "BoundedOU", transform="log").fit(fixed={"theta": 2.0})
    assert compared.params.equals(standalone.params)


@pytest.mark.parametrize("options", [{"level": 5}, {"models": ["BMM"]}, {"fixed": {"zeta": 1}}, {"starts": 0}], ids=str)
def test_bad_options_are_errors_not_rows(mammals, options):
    with pytest.raises(ModelError):
        compare(mammals, "body_mass", transform="log", **options)


def test_bad_data_are_errors_not_rows():
    with pytest.raises(TraitError, match="outside the bounds"):
        compare(parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, bounds=(0, 0.5))


def test_a_bar_that_the_environment_disables_stays_silent(mammals, capsys, monkeypatch):
    monkeypatch.setattr("dendropy_qbd._utils.progress.tqdm", partial(tqdm, disable=True))
    assert list(compare(mammals, "body_mass", ["BM"], levels="exact", progress=True)) == ["BM"]
    assert not capsys.readouterr().err


def test_progress_bar_names_each_model_and_stays_below_100_percent(mammals, capsys):
    model_names = ["BM", "OU", "HiddenRates"]
    compare(mammals, "home_range", model_names, levels="exact", transform="log", progress=True, n_jobs=1)
    stderr = capsys.readouterr().err
    assert all(f"{name}]" in stderr for name in model_names)
    assert "100%" not in stderr
    assert "2/4" in stderr


@pytest.mark.long
def test_parallel_and_serial_tables_are_equal(mammals):
    serial, parallel = (compare(mammals, "home_range", levels="exact", transform="log", n_jobs=n).table for n in (1, 2))
    assert serial.equals(parallel)
