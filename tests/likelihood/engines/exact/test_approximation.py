import numpy as np
import pytest

from dendropy_qbd import simulate
from dendropy_qbd.data.study import create_study
from dendropy_qbd.likelihood.factory import create_problem
from dendropy_qbd.models.registry import resolve_with_suffix

from ....support import generate_random_newick, parse_newick

TREE = parse_newick(generate_random_newick(np.random.default_rng(1), 40, zero_probability=0.1))
TRAIT = simulate(TREE, "HiddenOptima", [0.5, 1.0, -1, 1, 0.3], levels="exact", rng=1).tips


def compute_both_likelihoods(model, values, trait=TRAIT, **options):
    resolved, suffix = resolve_with_suffix(model)
    problem = create_problem(create_study(TREE, trait, levels="exact", **options).with_suffix(suffix), resolved)
    values = np.array(values, dtype=float)
    return problem.get_approximation().compute_log_likelihoods(values[None])[0], problem.compute_log_likelihood(values)


@pytest.mark.parametrize(
    "options",
    [{}, {"root": 0.5}, {"stem": 2.0}, {"se": 0.3}, {"trait": TRAIT[::2]}, {"node_values": {("t0", "t1"): 0.2}}],
    ids=lambda options: "".join(options),
)
@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("HiddenRates", [0.7, 0.7, 0.5]),
        ("HiddenRates", [0.7, 0.7, 1e3]),
        ("HiddenOptima+noise", [0.7, 0.3, 0.2, 0.2, 3.0, 0.1]),
    ],
)
def test_approximation_is_exact_for_equal_phases(model, values, options):
    approximate, exact = compute_both_likelihoods(model, values, **options)
    assert approximate == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ("HiddenRates", [0.1, 1.0, 0.3]),
        ("HiddenOptima", [0.5, 1.0, -1, 1, 0.3]),
        ("HiddenOptima(3, symmetric)", [0.5, 1.0, -1, 0, 1, 0.3, 0.1, 0.5]),
        ("HiddenTrends+noise", [0.3, -0.5, 0.5, 1.0, 0.1]),
        ("HiddenRegimes(alpha+theta)", [0.5, 0.5, 2.0, -1, 1, 0.3]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"phases": {"t0": 1, "t5": 2}}], ids=["hidden", "observed"])
def test_approximation_is_within_one_log_unit(model, values, options):
    approximate, exact = compute_both_likelihoods(model, values, **options)
    assert approximate == pytest.approx(exact, abs=1.0)


def test_distant_optima_are_not_overestimated():
    rng = np.random.default_rng(0)
    problem = create_problem(create_study(TREE, TRAIT, levels="exact"), resolve_with_suffix("HiddenOptima")[0])
    values = np.exp(rng.uniform(-8, 4, (2001, 5)))
    values[:, 2:4] = np.sinh(rng.uniform(-6, 6, (2001, 2)))
    approximation = problem.get_approximation()
    log_likelihoods = approximation.compute_log_likelihoods(values)
    assert log_likelihoods.max() < problem.compute_log_likelihood(np.array([0.5, 1.0, -1, 1, 0.3])) + 10
    assert log_likelihoods[-1] == pytest.approx(approximation.compute_log_likelihoods(values[-1:])[0], rel=1e-12)
