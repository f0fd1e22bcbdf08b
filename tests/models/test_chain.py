import numpy as np
import pytest
from dendropy_qbd.chain import Generator, Grid, LaplaceTransform, drift, stationary_distribution, transient_distribution
from numpy.testing import assert_allclose
from scipy.linalg import expm

from dendropy_qbd import ModelError, QBDTraitModel, QBDWarning, models

from ..likelihood.naive import build_naive_generator, compute_naive_log_transition
from ..support import parse_newick

QBD3_RATES = [10, 3, 5, 5, 4, 6, 1, 1]


@pytest.fixture(params=[(1, False), (3, False), (2, True)], ids=str)
def blocks(request):
    phases, is_level_dependent = request.param
    up, down, within = np.random.default_rng(phases).uniform(0.1, 2, (3, *[7] * is_level_dependent, phases, phases))
    return up, down, within * (1 - np.eye(phases))


def make_point_mass(generator, level):
    start = np.zeros((generator.levels, generator.phases))
    start[level, 0] = 1
    return start


def test_levels_follow_the_floor_rule():
    assert Grid(3, 20).level_of([3, 7, 12, 16, 20]).tolist() == [0, 23, 53, 77, 100]


def test_matrix_keeps_the_level_at_the_bounds(blocks):
    assert_allclose(Generator(*blocks, levels=7).matrix(), build_naive_generator(*blocks, 7), atol=1e-14)


@pytest.mark.parametrize(
    ("invalid_blocks", "message"),
    [
        (([[-1.0]], [[1.0]], [[0.0]]), "'up' has the rate -1.0"),
        (([[1.0]], [[np.nan]], [[0.0]]), "'down' has the rate nan"),
        (([[1.0, 0.0]], [[1.0]], [[0.0]]), "shape"),
        (([[1.0, 0.0], [1.0]], [[1.0]], [[0.0]]), "rectangular"),
        (([[1.0]], [[1.0]], [[-5.0]]), "sum to zero"),
    ],
)
def test_bad_blocks_are_named(invalid_blocks, message):
    with pytest.raises(ModelError, match=message):
        Generator(*invalid_blocks)


@pytest.mark.parametrize("s", [0.01, 1.5, 2 + 30j])
def test_transform_is_the_resolvent(blocks, s):
    generator = Generator(*blocks, levels=7)
    start = np.random.default_rng(0).dirichlet(np.ones(7 * generator.phases))
    resolvent = start @ np.linalg.inv(s * np.eye(len(start)) - generator.matrix())
    assert_allclose(LaplaceTransform(generator, s).distribution(start.reshape(7, -1)).ravel(), resolvent, rtol=1e-10)


def test_passage_and_sojourn_matrices_match_the_taboo_resolvent(blocks):
    generator = Generator(*blocks, levels=7)
    q, k, transform = generator.matrix(), generator.phases, LaplaceTransform(generator, 0.7)
    low, middle, high = slice(0, 3 * k), slice(3 * k, 4 * k), slice(4 * k, 7 * k)
    below, above = (np.linalg.inv(0.7 * np.eye(3 * k) - q[part, part]) for part in (low, high))
    assert_allclose(transform.G(5, 3), (above @ q[high, middle])[k : 2 * k], rtol=1e-10)
    assert_allclose(transform.H(0, 3), (below @ q[low, middle])[:k], rtol=1e-10)
    assert_allclose(transform.R_tilde(4), (q[middle, high] @ above)[:, :k], rtol=1e-10)
    assert_allclose(transform.R_hat(2), (q[middle, low] @ below)[:, -k:], rtol=1e-10)


@pytest.mark.parametrize("time", [0.1, 1.0, 3.0])
def test_inversion_agrees_with_the_engine(time):
    generator = models.QBD3().generator(QBD3_RATES)
    start = make_point_mass(generator, 50)
    model = QBDTraitModel(parse_newick(f"(a:{time},b:1);"), {"a": None}, "QBD3", bounds=(0, 1), root=start)
    engine = model.evaluate(QBD3_RATES).posterior("a")
    assert_allclose(transient_distribution(generator, start, time, method="laplace"), engine, atol=1e-7, rtol=0)
    assert_allclose(transient_distribution(generator, start, time), engine, atol=1e-13)


def test_squaring_is_right_in_the_far_tail():
    generator = Generator([[1.0]], [[2.0]], [[0.0]], levels=40)
    expected = compute_naive_log_transition(generator.matrix(), 0.01)[0]
    assert expected.min() < -250
    assert_allclose(np.log(transient_distribution(generator, make_point_mass(generator, 0), 0.01)).ravel(), expected)


def test_inversion_warns_or_is_right_under_strong_drift():
    generator = Generator([[3e5]], [[0.0]], [[0.0]], levels=101)
    start = make_point_mass(generator, 0)
    actual = transient_distribution(generator, start, 2e-4, method="laplace")
    assert_allclose(actual.ravel(), expm(generator.matrix() * 2e-4)[0], atol=1e-7)
    stiff = Generator([[1e9]], [[1e9]], [[0.0]], levels=11)
    with pytest.warns(QBDWarning, match="method='squaring'"):
        transient_distribution(stiff, make_point_mass(stiff, 0), 100.0, method="laplace")


def test_stationary_distribution_balances(blocks):
    generator = Generator(*blocks, levels=7)
    pi = stationary_distribution(generator).ravel()
    assert_allclose(pi @ generator.matrix(), 0, atol=1e-14)
    assert pi.sum() == pytest.approx(1)


def test_stationary_distribution_is_right_in_every_entry_under_strong_drift():
    pi = stationary_distribution(Generator([[500.0]], [[1.0]], [[0.0]])).ravel()
    assert_allclose(pi[1:] / pi[:-1], 500, rtol=1e-11)


def test_reducible_chain_is_refused():
    with pytest.raises(ModelError, match="reducible"):
        stationary_distribution(Generator(np.eye(2), np.eye(2), np.zeros((2, 2))))


def test_drift_is_nan_where_blocks_depend_on_the_level():
    assert np.isnan(drift(models.BoundedOU().generator([1, 1, 0.5], Grid(0, 1))))
    assert drift(models.Trend().generator([0.3, 0.2], Grid(0, 1, 50))) == pytest.approx(0.2 * 50)
    assert drift(models.QBD0(tied=False).generator([1, 30])) == 0
