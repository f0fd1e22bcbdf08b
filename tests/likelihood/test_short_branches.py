"""The exact engine on trees with zero-length and near-zero branches."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dendropy_qbd import QBDTraitModel, compare, read_traits, read_tree
from dendropy_qbd.likelihood.exact.engine.evaluation import Evaluation

from ..support import DATA, mark_long, parse_newick
from .degenerate_trees import TREE_KINDS, generate_degenerate_case

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")

MAX_WORK = {"evaluations": 1000, "lattice points": 2e7, "dense pairs": 2e8}
VALUES = {"a": 0.3, "b": 2.4, "c": -0.2, "d": 0.5}
PARAMETERS = {
    "BM+outliers": {"sigma2": 1.0, "se": 0.0, "outlier_share": 0.05, "outlier_sd": 2.0},
    "Jumps": {"sigma2": 0.5, "jump_rate": 0.6, "jump_sd": 1.2},
    "HiddenRates": {"sigma2_1": 0.2, "sigma2_2": 2.0, "switch": 0.5},
    "HiddenOptima": {"sigma2": 1.0, "alpha": 1.0, "theta_1": -1.0, "theta_2": 1.5, "switch": 0.3},
}


@pytest.fixture
def work_counts(monkeypatch):
    """Count the exact engine's work, and fail before an evaluation that would exceed `MAX_WORK`."""
    counts, run = dict.fromkeys(MAX_WORK, 0), Evaluation.run

    def run_and_count(evaluation):
        layout = evaluation.layout
        assert layout.count.min() >= 1
        for name, amount in zip(MAX_WORK, (1, layout.count.sum(), layout.dense_pairs), strict=True):
            counts[name] += amount
            if counts[name] > MAX_WORK[name]:
                pytest.fail(f"{counts[name]} {name} exceed the bound of {MAX_WORK[name]}.")
        return run(evaluation)

    monkeypatch.setattr(Evaluation, "run", run_and_count)
    return counts


def compute_log_likelihood(name, tip_length, params):
    tree = parse_newick(f"(((a:{tip_length},b:1.1):0.5,d:0.7):0.4,c:0.9);")
    return QBDTraitModel(tree, VALUES, name, levels="exact", root=0.0).log_likelihood(params)


@pytest.mark.parametrize("tip_length", [1e-8, 1e-17, 1e-40])
@pytest.mark.parametrize("name", ["Jumps", "HiddenRates", "HiddenOptima"])
def test_a_near_zero_tip_has_the_likelihood_of_a_sampled_ancestor(name, tip_length):
    expected = compute_log_likelihood(name, 0.0, PARAMETERS[name])
    assert compute_log_likelihood(name, tip_length, PARAMETERS[name]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("se", [0.0, 1e-20, 1e-7])
def test_outliers_with_a_tiny_se_on_a_zero_length_tip_match_the_sum_over_outlier_sets(se):
    covariance = np.array([[0.9, 0.9, 0, 0.4], [0.9, 2.0, 0, 0.4], [0, 0, 0.9, 0], [0.4, 0.4, 0, 1.1]])
    expected = sum(
        np.where(is_outlier, 0.05, 0.95).prod()
        * multivariate_normal.pdf(list(VALUES.values()), cov=covariance + 4.0 * np.diag(is_outlier))
        for is_outlier in product([0, 1], repeat=4)
    )
    actual = compute_log_likelihood("BM+outliers", 0.0, PARAMETERS["BM+outliers"] | {"se": se})
    assert actual == pytest.approx(np.log(expected), abs=1e-3)


def test_a_comparison_with_zero_length_tips_fits_every_model(work_counts):
    tree, table = read_tree(DATA / "zero_length_tips.nwk"), read_traits(DATA / "zero_length_tips.csv")
    log_likelihoods = compare(tree, table["size"], levels="exact", n_jobs=1).table["log_likelihood"]
    assert np.isfinite(log_likelihoods).all()
    assert log_likelihoods["BM+outliers"] >= log_likelihoods["BM"] - 1e-4
    assert work_counts["evaluations"] > 0


@pytest.mark.parametrize(("seed", "kind"), [(0, TREE_KINDS[0]), *mark_long(*enumerate(TREE_KINDS[1:], 1))])
def test_the_default_comparison_does_bounded_work_on_degenerate_trees(seed, kind, work_counts):
    table = compare(*generate_degenerate_case(kind, seed), levels="exact", n_jobs=1).table
    # Jumps fails where a tip is at a near-zero distance from its sister or from an estimated root.
    assert np.isfinite(table["log_likelihood"].filter(regex=r"^(?!Jumps).*\+")).all()
    assert work_counts["evaluations"] > 0
