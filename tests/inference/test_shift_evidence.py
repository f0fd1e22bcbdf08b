"""Selection of the branches with strong evidence of a shift."""

import pytest

from dendropy_qbd import QBDTraitModel, Regimes, compare, simulate
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.shifts import STRONG_BAYES_FACTOR, compute_shift_evidence

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


@pytest.mark.parametrize("name", ["HiddenOptima", "HiddenOptima(independent)"])
def test_optima_fitted_to_bm_have_large_factors_but_no_supported_shift(mammals, name):
    trait = simulate(mammals, "BM", [0.1], rng=2).tips
    phases = {tip: "ab"[index % 2] for index, tip in enumerate(trait.index)} if "independent" in name else None
    evidence = compute_shift_evidence(
        get_fit(QBDTraitModel(mammals, trait, name, levels="exact", phases=phases).fit(n_jobs=1))
    )
    strongest = evidence.branches.iloc[0]
    assert strongest["bayes_factor"] > STRONG_BAYES_FACTOR
    assert strongest["probability"] > 0.5
    best = compare(mammals, trait, ["BM", "OU"], levels="exact", n_jobs=1).best
    assert (evidence.baseline, len(evidence.supported_branches)) == (best.name, 0)


@pytest.mark.parametrize(
    ("optimum", "direction"), [(5.0, "lower to higher optimum"), (-5.0, "higher to lower optimum")]
)
def test_a_simulated_optimum_shift_is_found_with_its_direction(mammals, optimum, direction):
    regimes = Regimes.from_clades(mammals, {"bears": ("U._maritimus", "U._americanus")}, background="rest")
    params = {"sigma2": 0.1, "alpha": 0.3, "theta_bears": optimum, "theta_rest": 0.0}
    trait = simulate(mammals, "OUM", params, regimes=regimes, rng=1).tips
    result = QBDTraitModel(mammals, trait, "HiddenOptima", levels="exact").fit(n_jobs=1)
    supported = compute_shift_evidence(get_fit(result)).supported_branches
    assert supported.index.tolist() == [result.ancestor("U._maritimus", "U._americanus").name]
    assert supported["direction"].iloc[0].startswith(direction)
