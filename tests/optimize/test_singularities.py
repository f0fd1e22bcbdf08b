import math

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, QBDTraitModel, QBDWarning, Regimes, simulate

from ..support import list_note_kinds, parse_newick

TREE = parse_newick("(((a:1,b:1):1,(c:1,d:1):1):1,((e:1,f:1):1,(g:1,h:1):1):1);")
VALUES = {"a": 1.0, "b": 1.0, "c": 2.7, "d": 0.4, "e": 3.9, "f": 5.2, "g": 2.1, "h": 3.3}


@pytest.mark.parametrize("model", ["BM+noise", "HiddenRates+noise"])
def test_noise_is_not_estimated_below_the_rounding(mammals, model):
    rounded = simulate(mammals, "BM", [0.02], rng=1).tips.round()
    fit = QBDTraitModel(mammals, rounded, model, levels="exact").fit()
    assert fit.params["se"] >= (1 - 1e-9) / math.sqrt(12)
    assert fit.converged
    assert "noise" not in " ".join(fit.notes)


def test_rounding_is_detected_in_pretransformed_values(mammals):
    rounded = np.exp(2 + simulate(mammals, "BM", [0.002], rng=1).tips).round()
    transformed = GaussianTraitModel(mammals, rounded, "BM+noise", transform="log").fit()
    pretransformed = GaussianTraitModel(mammals, np.log(rounded).round(6), "BM+noise").fit()
    assert pretransformed.params["se"] == pytest.approx(transformed.params["se"], rel=1e-3)
    assert transformed.params["se"] > 0.8 / math.sqrt(12) / rounded.max()


def test_a_regime_of_tied_sisters_is_unbounded():
    regimes = Regimes.from_clades(TREE, {"pair": ("a", "b")}, background="rest")
    with pytest.warns(QBDWarning, match="not converged"):
        fit = GaussianTraitModel(TREE, VALUES, "BMS", regimes=regimes).fit()
    assert "unbounded" in list_note_kinds(fit)
    assert not fit.converged


def test_a_tie_in_another_regime_is_bounded():
    regimes = Regimes.from_clades(TREE, {"one": ("g",)}, background="rest")
    values = VALUES | {"g": 3.6}
    fit = GaussianTraitModel(TREE, values, "BMS", regimes=regimes).fit()
    assert fit.at_limit == ("sigma2_one",)
    assert fit.converged


def test_ties_are_reported_for_hidden_optima_with_little_diffusion():
    rounded = dict(zip("abcdefgh", [1, 1, 1, 2, 5, 5, 4, 4], strict=True))
    params = {"sigma2": 0.01, "alpha": 0.5, "theta_1": 1.0, "theta_2": 5.0, "switch": 0.3}
    (note,) = QBDTraitModel(TREE, rounded, "HiddenOptima", levels="exact").evaluate(params).notes
    assert (note.kind, note.values["pairs"]) == ("ties", 3)
