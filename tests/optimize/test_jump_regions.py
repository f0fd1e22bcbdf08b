"""The search for jumps must not depend on the approximation to find rare large jumps."""

import numpy as np
import pytest

from dendropy_qbd import QBDTraitModel, simulate
from dendropy_qbd.likelihood.exact.problem import MomentApproximation

from ..support import generate_random_newick, parse_newick

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


@pytest.mark.parametrize("name", ["Jumps", "Jumps+noise"])
def test_rare_jumps_are_found_where_the_approximation_underrates_them(name, monkeypatch):
    tree = parse_newick(generate_random_newick(np.random.default_rng(0), 60))
    params = {"sigma2": 1.0, "jump_rate": 0.08, "jump_sd": 10.0}
    trait = simulate(tree, "Jumps", params, levels="exact", root=0.0, rng=1).tips
    model = QBDTraitModel(tree, trait, name, levels="exact")
    expected = model.fit(start=params, n_jobs=1).log_likelihood
    log_likelihoods = MomentApproximation.compute_log_likelihoods

    def compute_penalized(approximation, values):
        return log_likelihoods(approximation, values) - 100 * np.log(values[:, 1] / 10) ** 2

    monkeypatch.setattr(MomentApproximation, "compute_log_likelihoods", compute_penalized)
    fit = model.fit(n_jobs=1)
    assert fit.log_likelihood == pytest.approx(expected, abs=0.02)
    assert "rare jumps" in fit.starts["origin"][fit.starts["agrees"]].tolist()
