import numpy as np
import pytest
from dendropy_qbd.chain import Grid
from numpy.testing import assert_allclose
from scipy.linalg import expm

from dendropy_qbd import GaussianTraitModel, ModelError, models, simulate

from ..support import EDGE_CASE_TREES, parse_newick


@pytest.fixture(scope="module")
def star_tree():
    return parse_newick("(" + ",".join(f"t{number}:0.5" for number in range(4000)) + ");")


@pytest.mark.parametrize("speed", [1, 1e8])
def test_tips_follow_the_transition_probabilities(star_tree, speed):
    grid, start, params = Grid(0, 1, 5), np.eye(10)[2].reshape(5, 2), [3 * speed, speed]
    simulated = simulate(star_tree, "QBD0(untied)", params, levels=5, bounds=(0, 1), root=start, rng=0)
    frequencies = np.bincount(grid.level_of(simulated.tips) * 2 + simulated.phases - 1, minlength=10) / 4000
    assert_allclose(frequencies, expm(models.QBD0(tied=False).generator(params, grid).matrix() * 0.5)[2], atol=0.025)


def test_ou_with_error_on_a_log_scale(star_tree):
    simulated = np.log(simulate(star_tree, "OU", [2.0, 1.0, 3.0], transform="log", root=1.0, se=0.5, rng=0).tips)
    assert simulated.mean() == pytest.approx(3 * (1 - np.exp(-0.5)), abs=0.05)
    assert simulated.var() == pytest.approx(1 - np.exp(-1) + 0.25, rel=0.07)


@pytest.mark.parametrize(("model", "bounds"), [("BM", None), ("BM", (0, 1)), ("BoundedBM", (0, 1))])
def test_a_seed_repeats_it_and_zero_branches_copy(model, bounds):
    tree = parse_newick(EDGE_CASE_TREES["sampled ancestor"])
    first = simulate(tree, model, [0.1], bounds=bounds)
    assert simulate(tree, model, [0.1], bounds=bounds, rng=first.seed).tips.equals(first.tips)
    assert not simulate(tree, model, [0.1], bounds=bounds).tips.equals(first.tips)
    assert first.tips["a"] == first.nodes["value"][1]


def test_a_result_simulates_onto_another_tree(mammals, two_rate_result, star_tree):
    for result in (two_rate_result, GaussianTraitModel(mammals, "body_mass", transform="log").fit()):
        simulated = result.simulate(star_tree, rng=1)
        assert (len(simulated.tips), simulated.tips.name, len(result.simulate().tips)) == (4000, "body_mass", 49)
        assert 5 < simulated.tips.median() < 2000
        assert 0.005 < np.log(simulated.tips).var() < 0.12


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 1), "root": "ml"}, {"bounds": (0, 1), "se": "estimate"}], ids=str
)
def test_options_that_need_data_are_rejected(options):
    with pytest.raises(ModelError):
        simulate(parse_newick(EDGE_CASE_TREES["balanced"]), "QBD0", [1], **options)
