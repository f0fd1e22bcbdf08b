"""Gaussian fits reach the highest of their optima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import GaussianTraitModel, read_traits, read_tree, regress
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.optimize.profiled import ProfiledObjective

from ..support import DATA, EDGE_CASE_TREES, VALUES, load_real_data, parse_newick
from .dense_scan import SHAPES, find_dense_maximum, simulate_skewed_case

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


@pytest.mark.parametrize("shape", EDGE_CASE_TREES)
@pytest.mark.parametrize("se", [None, 0.1, "estimate"])
@pytest.mark.parametrize("root", ["ml", "stationary", "fitzjohn", 0.3, "observed"])
def test_fast_values_equal_the_profile_up_to_a_constant(shape, se, root):
    tree = parse_newick(EDGE_CASE_TREES[shape])
    options = {"root": "ml", "node_values": {tree.seed_node: 0.2}} if root == "observed" else {"root": root}
    problem = create_problem(create_study(tree, VALUES, se=se, **options, levels=101), "OU")
    rows = np.random.default_rng(0).lognormal(size=(4, len(problem.names)))
    profile = ProfiledObjective(problem, problem.build_closed_form(np.ones(len(problem.names), dtype=bool)))
    assert_allclose(
        np.diff(profile.compute_log_likelihoods(rows) - [*map(profile.compute_log_likelihood, rows)]), 0, atol=1e-8
    )


def test_noise_has_a_second_optimum():
    tree, table = read_tree(DATA / "cases" / "tree.nwk"), read_traits(DATA / "cases" / "noise-optimum.csv")
    value = regress(tree, "y ~ x", table, "BM+noise").log_likelihood
    assert value == pytest.approx(find_dense_maximum(tree, table, "BM+noise", ["x"]), abs=0.01)
    assert value == pytest.approx(-70.10, abs=0.005)


def test_the_unlogged_home_ranges_of_the_aliens():
    tree, table = load_real_data("aliens")
    fit = regress(tree, "home_range ~ gestation", table, "BM+noise")
    assert fit.log_likelihood == pytest.approx(-241.63, abs=0.005)
    assert fit.coefficients["p_value"].iloc[1] == pytest.approx(0.020, abs=5e-4)


def check_against_dense_scan(seed, model, has_errors):
    text, names, columns = simulate_skewed_case(seed)
    tree, table = parse_newick(text), pd.DataFrame(columns, names)
    value = regress(tree, "y ~ x", table, model, se="se" if has_errors else None).log_likelihood
    expected = find_dense_maximum(tree, table, model, ["x"], columns["se"] if has_errors else None)
    assert expected - 0.01 < value < expected + 0.5


@pytest.mark.parametrize("noise", ["", "+noise"])
@pytest.mark.parametrize("model", SHAPES)
@pytest.mark.parametrize(("seed", "has_errors"), [(0, False), (1, True)])
def test_skewed_traits_reach_the_maximum_of_a_dense_scan(seed, has_errors, model, noise):
    check_against_dense_scan(seed, model + noise, has_errors)


@pytest.mark.parametrize("seed", [305, 306])
def test_noise_is_traded_for_the_rate_beside_known_errors(seed):
    check_against_dense_scan(seed, "BM+noise", has_errors=True)


def test_a_low_peak_next_to_a_plateau_is_found():
    text, names, columns = simulate_skewed_case(200)
    tree, table = parse_newick(text), pd.DataFrame(columns, names)
    value = GaussianTraitModel(tree, table["y"], "OU").fit().log_likelihood
    assert value == pytest.approx(find_dense_maximum(tree, table, "OU"), abs=0.01)
