"""Tables, figures and reports of jumps and outliers at known locations."""

import matplotlib.pyplot as plt
import pytest

from dendropy_qbd import ModelError, QBDTraitModel, datasets, plot, simulate
from dendropy_qbd.analyses.trait.report.call import format_call
from dendropy_qbd.analyses.trait.report.findings import describe_fit
from dendropy_qbd.analyses.trait.report.methods import format_methods
from dendropy_qbd.analyses.trait.report.shifts import describe_shifts
from dendropy_qbd.analyses.trait.report.tree_data import build_tree_data
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.shifts import compute_shift_evidence

TREE = datasets.load("mammals").tree
BM_VALUES = simulate(TREE, "BM", {"sigma2": 0.01}, rng=1).tips
BEARS = [name for name in BM_VALUES.index if name.replace("_", " ") in ("U. maritimus", "U. arctos", "U. americanus")]
SINGLE_TIP = BM_VALUES.index[-1]
JUMP_VALUES = BM_VALUES + 6 * BM_VALUES.index.isin(BEARS) - 5 * (BM_VALUES.index == SINGLE_TIP)


@pytest.fixture(scope="module")
def jump_result():
    return QBDTraitModel(TREE, JUMP_VALUES, "Jumps+noise", levels="exact").fit()


def test_brownian_motion_has_no_supported_jump():
    evidence = compute_shift_evidence(get_fit(QBDTraitModel(TREE, BM_VALUES, "Jumps+noise", levels="exact").fit()))
    assert evidence.supported_branches.empty
    assert "do not clearly favour jumps over BM" in describe_shifts(evidence)


def test_jumps_are_placed_with_their_direction_and_size(jump_result):
    evidence = compute_shift_evidence(get_fit(jump_result))
    rows = evidence.supported_branches.sort_values("n_tips")
    assert rows["n_tips"].tolist() == [1, 3]
    assert rows["direction"].tolist() == ["jump down", "jump up"]
    assert rows["change"].to_numpy() == pytest.approx([-5, 6], abs=1.2)
    assert evidence.branches[["from", "to"]].isna().all(axis=None)
    assert "number of jumps" in describe_shifts(evidence)
    assert "jumps per lineage" in jump_result.summary()


def test_the_figure_names_all_that_it_marks(jump_result):
    ax = plot.shifts(jump_result, labels=False, clades={"Bears": tuple(BEARS)})
    (names,) = (" ".join(text.get_text().split()) for text in ax.texts if text.get_gid() == "marked")
    assert names == f"1: Bears; 2: {SINGLE_TIP.replace('_', ' ')}"
    assert [text.get_text() for text in ax.texts if text.get_gid() == "number"] == ["1", "2"]
    plt.close(ax.figure)


def test_the_call_reproduces_the_jump_fit(jump_result):
    variables = {"tree": TREE, "trait": JUMP_VALUES}
    exec(format_call(jump_result), variables)
    assert variables["result"].log_likelihood == pytest.approx(jump_result.log_likelihood)


def test_regime_and_rate_methods_raise_for_jumps(jump_result):
    for call in (jump_result.rates, jump_result.stochastic_maps, lambda: plot.rate_through_time(jump_result)):
        with pytest.raises(ModelError, match=r"jumps.*shifts\(\)"):
            call()


def test_outlier_fit_is_described_and_reproduced_by_its_call():
    values = BM_VALUES.copy()
    values[SINGLE_TIP] -= 8
    result = QBDTraitModel(TREE, values, "BM+outliers", levels="exact").fit()
    methods = format_methods(result.name, get_fit(result), None)
    assert "marked +outliers" in methods
    assert "+noise" not in methods
    assert "% of the measurements are outliers" in " ".join(describe_fit(get_fit(result)))
    variables = {"tree": TREE, "trait": values}
    exec(format_call(result), variables)
    assert variables["result"].log_likelihood == pytest.approx(result.log_likelihood)


def test_the_tooltip_calls_a_jump_a_jump(jump_result):
    assert (
        build_tree_data(get_fit(jump_result), compute_shift_evidence(get_fit(jump_result)))["shift"]["event"] == "Jump"
    )


def test_only_a_jump_to_one_tip_is_flagged_as_a_wrong_value(jump_result):
    evidence = compute_shift_evidence(get_fit(jump_result))
    assert "may be a wrong value" in describe_shifts(evidence)
    clade_evidence = evidence._replace(branches=evidence.branches[~evidence.branches["is_tip"]])
    assert "One branch stands out" in describe_shifts(clade_evidence)
    assert "wrong value" not in describe_shifts(clade_evidence)
