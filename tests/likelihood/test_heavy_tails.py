"""Jumps and outliers, against a sum over every count of jumps and every set of outliers."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

from dendropy_qbd import ModelError, QBDTraitModel, simulate
from dendropy_qbd.inference.fit import get_fit

from ..support import list_note_kinds, load_real_data, mark_long, parse_newick, read_reference

TREE = "((a:0.6,b:1.1):0.5,c:0.9);"
LENGTHS = np.array([0.5, 0.6, 1.1, 0.9])  # In preorder.
BRANCH_TIP_MATRIX = np.array([[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
VALUES = {"a": 0.3, "b": 2.4, "c": -0.2}
PUBLISHED = list(read_reference("heavy_tails").itertuples())


def enumerate_mixture(sigma2, jump_rate=0.0, jump_sd=0.0, se=0.0, outlier_share=0.0, outlier_sd=0.0):
    """Return the log-likelihood, jump probabilities and counts, outlier probabilities and the mean of a and b's
    ancestor.

    The root is 0.
    """
    cases = np.array(list(product(*[range(12 if jump_rate else 1)] * 4, *[range(2 if outlier_share else 1)] * 3)))
    jumps, outlying, y = cases[:, :4], cases[:, 4:], np.array(list(VALUES.values()))
    variances = sigma2 * LENGTHS + jumps * jump_sd**2
    covariance = np.einsum("cb,bi,bj->cij", variances, BRANCH_TIP_MATRIX, BRANCH_TIP_MATRIX) + (
        se**2 + outlying * outlier_sd**2
    )[:, None] * np.eye(3)
    solved = np.linalg.solve(covariance, y[:, None])[..., 0]
    weights = np.exp(-solved @ y / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
    weights *= poisson.pmf(jumps, jump_rate * LENGTHS).prod(1) * np.where(
        outlying, outlier_share, 1 - outlier_share
    ).prod(1)
    posterior = weights / weights.sum()
    ancestor = posterior @ (variances[:, 0] * (solved @ BRANCH_TIP_MATRIX[0]))
    return np.log(weights.sum()), posterior @ (jumps > 0), posterior @ jumps, posterior @ outlying, ancestor


JUMPS = {"sigma2": 0.1, "jump_rate": 0.6, "jump_sd": 1.2}
OUTLIERS = {"se": 0.1, "outlier_share": 0.05, "outlier_sd": 2.0}
CASES = [
    ("Jumps", JUMPS),
    ("Jumps", JUMPS | {"jump_rate": 1e-4}),
    ("Jumps", JUMPS | {"sigma2": 2.0, "jump_sd": 1e-3}),
    ("Jumps+noise", JUMPS | {"sigma2": 1e-4, "se": 0.15}),
    ("BM+outliers", {"sigma2": 0.1} | OUTLIERS),
    ("BM+outliers", {"sigma2": 0.1} | OUTLIERS | {"se": 0.0}),
    ("Jumps+outliers", JUMPS | {"jump_rate": 0.2} | OUTLIERS),
]


@pytest.mark.parametrize(("name", "params"), CASES)
def test_likelihood_and_posteriors_match_enumeration(name, params):
    result = QBDTraitModel(parse_newick(TREE), VALUES, name, levels="exact", root=0.0).evaluate(params)
    value, probabilities, counts, outlying, ancestor = enumerate_mixture(**params)
    fit = get_fit(result)
    assert result.log_likelihood == pytest.approx(value, abs=1e-4)
    assert fit.problem.compute_outlier_probabilities(fit.values)[2:] == pytest.approx(outlying, abs=1e-3)
    assert result.ancestor("a", "b")["mean"] == pytest.approx(ancestor, abs=2e-3)
    draws = result.draw_states(500, rng=1)[0].loc[1]
    assert draws.mean() == pytest.approx(ancestor, abs=4 * draws.sem())
    if "jump_rate" in params:
        shifts = result.shifts().sort_index()
        assert shifts["probability"].to_numpy() == pytest.approx(probabilities, abs=1e-3)
        assert shifts["expected"].to_numpy() == pytest.approx(counts, abs=2e-3)
        assert shifts["prior"].to_numpy() == pytest.approx(-np.expm1(-params["jump_rate"] * LENGTHS))


def test_very_many_small_jumps_are_diffusion():
    model = QBDTraitModel(parse_newick(TREE), VALUES, "Jumps", levels="exact", root=0.0)
    assert model.log_likelihood([0.1, 4000.0, 0.02]) == pytest.approx(
        enumerate_mixture(0.1 + 4000 * 0.02**2)[0], abs=1e-3
    )


def test_gradient_at_zero_jump_rate_and_outlier_share():
    model = QBDTraitModel(parse_newick(TREE), VALUES, "Jumps+outliers", levels="exact", root=0.0)
    zero_params = JUMPS | OUTLIERS | {"sigma2": 1.0, "jump_rate": 0.0, "outlier_share": 0.0}
    gradient = dict(zip(model.parameter_names, model.gradient(zero_params), strict=True))
    for name in ("jump_rate", "outlier_share"):
        assert gradient[name] == pytest.approx(
            (enumerate_mixture(**zero_params | {name: 1e-6})[0] - enumerate_mixture(**zero_params)[0]) / 1e-6, rel=1e-3
        )


@pytest.mark.parametrize(
    "row", [PUBLISHED[0], *mark_long(*PUBLISHED[1:])], ids=lambda row: f"{row.dataset}-{row.trait}-{row.model}"
)
def test_values_from_characteristic_functions_are_matched_and_reached(row):
    tree, table = load_real_data(row.dataset)
    model = QBDTraitModel(
        tree, np.log(table[row.trait]) if row.take_log == "yes" else table[row.trait], row.model, levels="exact"
    )
    params = {name: float(value) for name, value in (pair.split("=") for pair in row.params.split())}
    assert model.log_likelihood(params) == pytest.approx(row.log_likelihood, abs=1e-3)
    assert model.fit().log_likelihood > row.log_likelihood - 0.1


def test_simulated_tips_have_the_variance_and_the_tails_of_the_model():
    star = parse_newick("(" + ",".join(f"t{number}:2" for number in range(1000)) + ");")
    tips = pd.concat(simulate(star, "Jumps+outliers", JUMPS | OUTLIERS, rng=seed).tips for seed in range(20))
    variance = 2 * (0.1 + 0.6 * 1.2**2) + 0.1**2 + 0.05 * 2**2
    fourth_cumulant = 3 * (2 * 0.6 * 1.2**4 + 0.05 * 0.95 * 2**4)
    assert tips.var() == pytest.approx(variance, rel=0.04)
    assert tips.kurt() == pytest.approx(fourth_cumulant / variance**2, rel=0.2)


def test_outliers_are_at_most_a_tenth():
    model = QBDTraitModel(parse_newick(TREE), VALUES, "BM+outliers", levels="exact")
    with pytest.raises(ModelError, match=r"outlier_share is 0\.2.* from 0 to 0\.1"):
        model.log_likelihood([1.0, 0.1, 0.2, 1.0])


@pytest.mark.parametrize(("name", "kind"), [("Jumps", "no_jumps"), ("BM+outliers", "no_outliers")])
def test_absence_note_disappears_with_one_corrupted_value(mammals, name, kind):
    trait = simulate(mammals, "BM", [0.01], rng=2).tips
    brownian_fit = QBDTraitModel(mammals, trait, name, levels="exact").fit()
    assert list_note_kinds(brownian_fit) == [kind]
    trait.iloc[7] += np.log(100)
    assert kind not in list_note_kinds(QBDTraitModel(mammals, trait, name, levels="exact").fit())


@pytest.mark.long
@pytest.mark.parametrize("name", ["Jumps+outliers", "HiddenRates+outliers"])
def test_no_outliers_note_is_omitted_when_confounded_with_other_parameters(name):
    tree, traits = load_real_data("shorebirds")
    eggs = traits["egg_mass"].copy()

    def get_note_kinds():
        return {note.kind for note in QBDTraitModel(tree, eggs, name, levels="exact", transform="log").fit().notes}

    assert "no_outliers" in get_note_kinds()
    eggs.iloc[20] *= 10
    assert get_note_kinds() - {"out_of_line"} == {"outliers_or_other"}
