import numpy as np
import pytest

from dendropy_qbd import ModelError, QBDTraitModel, compare, likelihood_ratio_test, load_result, simulate
from dendropy_qbd.data.study import create_study
from dendropy_qbd.selection.candidates import list_default_models

from ..support import generate_random_newick, parse_newick

TREE = parse_newick(generate_random_newick(np.random.default_rng(3), 30))
TRUTH = simulate(TREE, "HiddenRates", [0.5, 3.0, 0.3], levels="exact", rng=3)
PHASES = TRUTH.phases.map({1: "slow", 2: "fast"})


def test_a_missing_noise_model_is_suggested(mammals):
    noisy = simulate(mammals, "BM+noise", [0.1, 2.0], rng=0).tips
    note = compare(mammals, noisy, ["BM"], levels="exact").notes[0]
    assert (note.kind, note.values["model"]) == ("noise_would_win", "BM+noise")
    with_noise = compare(mammals, noisy, ["BM", "BM+noise"], levels="exact")
    assert not with_noise.notes
    assert "With noise at the tips, diffusion is enough" in with_noise.summary()


def test_white_is_left_out_for_ranges():
    values = TRUTH.tips.to_dict() | {"t0": (-9.0, 9.0)}
    names, notes = list_default_models(create_study(TREE, values, levels="exact"))
    assert "BM+noise" in names
    assert "White" not in names
    assert notes[0].kind == "white_left_out"


@pytest.mark.filterwarnings("ignore:BoundedBM lies")
@pytest.mark.parametrize("levels", [40, "exact"])
def test_table_and_results_agree_with_observed_phases(levels, tmp_path):
    names = ["BM", "White", "BM+noise", "HiddenRates", "HiddenRates(independent)"]
    with_phases = compare(TREE, TRUTH.tips, names, levels=levels, phases=PHASES, starts=2)
    without_phases = compare(TREE, TRUTH.tips, names[:-1], levels=levels, starts=2).table["log_likelihood"]
    character_term = with_phases["BM"].log_likelihood - without_phases["BM"]
    assert with_phases["White"].log_likelihood == pytest.approx(without_phases["White"] + character_term, abs=1e-3)
    assert with_phases[names[-1]].log_likelihood == pytest.approx(
        without_phases["HiddenRates"] + character_term, abs=1e-3
    )
    assert with_phases[names[-1]].k == with_phases["HiddenRates"].k + 1
    assert "character matters" in with_phases.verdict.sentence
    for name in names:
        with_phases[name].save(tmp_path / "fit.json")
        for result in (with_phases[name], load_result(tmp_path / "fit.json", model=name)):
            row = with_phases.table.loc[name, ["k", "log_likelihood", "aicc"]].tolist()
            assert (result.name, [result.k, result.log_likelihood, result.aicc]) == (name, row)


def test_the_independent_null_can_be_tested():
    null, linked = (
        QBDTraitModel(TREE, TRUTH.tips, name, levels=30, phases=PHASES)
        for name in ("hiddenrates(Independent)", "HiddenRates")
    )
    params = np.array([0.5, 3.0, 0.3, 0.2])
    steps = 1e-5 * np.eye(4)
    gradient = [(null.log_likelihood(params + step) - null.log_likelihood(params - step)) / 2e-5 for step in steps]
    assert null.gradient(params) == pytest.approx(gradient, rel=1e-4)
    test = likelihood_ratio_test(null.fit(starts=2), linked.fit(starts=2), 2, n_jobs=1)
    assert np.isfinite(test.simulated).all()


def test_the_independent_null_needs_a_character():
    with pytest.raises(ModelError, match=r"HiddenRates\(3, free, independent\) is independent.*Give phases="):
        QBDTraitModel(TREE, TRUTH.tips, "HiddenRates(independent, 3, free)")
