import numpy as np
import pytest

from dendropy_qbd import QBDTraitModel, read_tree, simulate
from dendropy_qbd.inference.fit import get_fit

from .test_artefacts import TREE

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_search_limits_contain_widely_separated_optima(seed):
    tree = read_tree(TREE)
    truth = {"sigma2": 0.01, "alpha": 4.0, "theta_1": -3.0, "theta_2": 3.0, "switch": 0.3}
    trait = simulate(tree, "HiddenOptima", truth, levels="exact", rng=seed).tips
    limits = get_fit(QBDTraitModel(tree, trait, "HiddenOptima", levels="exact").evaluate(truth)).problem.search_bounds
    assert set(limits) == {"sigma2", "switch", "theta_1", "theta_2"}
    assert all(low < truth[name] < high for name, (low, high) in limits.items())


def test_noise_lowers_the_minimum_rate_but_keeps_it_positive():
    tree, values = read_tree(TREE), [1.0, 1.0, -1.0, 1.0, 1.0]
    noiseless, noisy = (
        get_fit(QBDTraitModel(tree, "x", model, levels="exact").evaluate(np.array(params))).problem
        for model, params in (("HiddenOptima", values), ("HiddenOptima+noise", [*values, 0.1]))
    )
    assert noiseless.search_bounds["sigma2"][0] > 0.05 * noiseless.scales.sigma2
    assert noisy.search_bounds["sigma2"][0] == pytest.approx(0.02 * noisy.scales.sigma2)
