from pathlib import Path

import pytest

from dendropy_qbd import QBDTraitModel, read_tree

# Simulated under OU. At a low resolution, optima that switch very often and hardly diffuse seem to fit better.
TREE = Path(__file__).parents[1] / "data" / "ou_50_tips.nex"


@pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")
def test_switching_does_not_replace_diffusion():
    tree = read_tree(TREE)
    base_fit, hidden_fit = (QBDTraitModel(tree, "x", model, levels="exact").fit() for model in ("OU", "HiddenOptima"))
    assert hidden_fit.converged
    assert hidden_fit.log_likelihood == pytest.approx(base_fit.log_likelihood, abs=0.5)
    assert hidden_fit.params["sigma2"] > base_fit.params["sigma2"] / 10
