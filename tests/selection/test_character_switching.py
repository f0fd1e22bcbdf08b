"""The null models of a comparison get the rate structure of the model of dependence that they test."""

import numpy as np
import pytest

from dendropy_qbd import compare, load_result, simulate
from dendropy_qbd.analyses.trait.report.call import format_call

from ..support import generate_random_newick, parse_newick

TREE = parse_newick(generate_random_newick(np.random.default_rng(5), 150))
TRAIT = simulate(TREE, "BM", [1.0], rng=0).tips
NULL_MODELS = ["BM", "OU", "White"]


def simulate_character(forward_rate, backward_rate):
    phases = simulate(TREE, "HiddenRates(free)", [1.0, 1.0, forward_rate, backward_rate], rng=1).phases
    return phases.map({1: "resident", 2: "migrant"})


@pytest.fixture(scope="module")
def comparison():
    return compare(TREE, TRAIT, [*NULL_MODELS, "HiddenRates(free)"], phases=simulate_character(0.15, 1.5), n_jobs=1)


def test_unequal_rates_of_an_unrelated_character_are_not_an_effect(comparison):
    equal_rates = compare(TREE, TRAIT, ["BM"], phases=simulate_character(0.15, 1.5), n_jobs=1)["BM"]
    assert comparison["HiddenRates(free)"].aicc < equal_rates.aicc - 10
    assert comparison.verdict.model == "BM"


@pytest.mark.parametrize("name", NULL_MODELS)
def test_null_models_have_a_rate_for_each_direction_and_can_be_loaded(comparison, name, tmp_path):
    result = comparison[name]
    rate_names = ["switch_migrant_resident", "switch_resident_migrant"]
    assert result.params[rate_names].tolist() == pytest.approx(comparison["BM"].params[rate_names].tolist(), rel=0.01)
    result.save(tmp_path / "result.json")
    assert load_result(tmp_path / "result.json").summary() == result.summary()


def test_null_models_keep_equal_rates_where_those_fit_best():
    comparison = compare(TREE, TRAIT, ["BM", "HiddenRates(free)"], phases=simulate_character(0.4, 0.4), n_jobs=1)
    assert list(comparison["BM"].params.index) == ["sigma2", "switch"]


def test_the_call_of_a_null_model_reproduces_it(comparison):
    variables = {"tree": TREE, "trait": TRAIT, "phases": simulate_character(0.15, 1.5)}
    exec(format_call(comparison["BM"]), variables)
    assert variables["result"].log_likelihood == pytest.approx(comparison["BM"].log_likelihood)
