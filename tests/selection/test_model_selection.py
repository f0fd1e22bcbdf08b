from typing import NamedTuple

import pytest

from dendropy_qbd.models.hypotheses import DIFFUSION, HIDDEN_REGIMES, SINGLE_OPTIMUM, Hypothesis
from dendropy_qbd.selection.model_selection import ParsimonyPolicy, Policy, select_model
from dendropy_qbd.selection.ranking import RankingEntry


class MockFit(NamedTuple):
    hypothesis: Hypothesis
    log_likelihood: float
    is_unbounded: bool = False
    depends_on_ties: bool = False
    artifact_bias: float = 0.0


class CriterionPolicy(Policy):
    def build_entry(self, name, fit):
        return RankingEntry(3, 100, fit.log_likelihood, True, [], not fit.is_unbounded)


class SimplestPolicy(CriterionPolicy, ParsimonyPolicy):
    def compute_score(self, name, fit, criterion):
        return fit.log_likelihood

    def describe_finding(self, model, evidence, fits, criterion):
        return []


@pytest.mark.parametrize(("lead", "expected"), [(1.0, "BM"), (3.0, "OU")])
def test_policies_share_the_ranking_and_differ_in_the_selected_model(lead, expected):
    outcomes = {"BM": MockFit(DIFFUSION, 0.0), "EB": "No maximum.", "OU": MockFit(SINGLE_OPTIMUM, lead)}
    best, simplest = (select_model(outcomes, policy) for policy in (CriterionPolicy(), SimplestPolicy()))
    assert list(best.ranking.table.index) == list(simplest.ranking.table.index) == ["OU", "BM", "EB"]
    assert (best.verdict.model, simplest.verdict.model) == ("OU", expected)


def test_unbounded_and_tie_dependent_fits_are_no_evidence():
    fits = {
        "BM": MockFit(DIFFUSION, 0.0),
        "OU": MockFit(SINGLE_OPTIMUM, 50.0, depends_on_ties=True),
        "OU+noise": MockFit(SINGLE_OPTIMUM, 0.0),
        "HiddenRates": MockFit(HIDDEN_REGIMES, 90.0, is_unbounded=True),
    }
    verdict = select_model(fits, SimplestPolicy()).verdict
    assert verdict.model == "BM"
    assert verdict.weights.tolist() == pytest.approx([0.5, 0.5, 0.0])


def test_the_sentence_has_the_standard_term_and_the_weights_keep_their_label():
    fits = {"BM": MockFit(DIFFUSION, 0.0), "OU": MockFit(SINGLE_OPTIMUM, 9.0)}
    verdict = select_model(fits, SimplestPolicy()).verdict
    assert "attraction towards one optimum (OU)" in verdict.sentence
    assert verdict.weights.index[0] == "a pull towards one optimum"
