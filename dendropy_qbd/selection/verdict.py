"""The verdict of a comparison, on one tree or over many: the model to report, and the sentences that explain it."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd.models.hypotheses import DIFFUSION, NO_SIGNAL, NOISY_DIFFUSION, OUTLYING_DIFFUSION, SINGLE_OPTIMUM

from .evidence import Evidence, get_required_odds

_MAX_PRINTED_WEIGHT = 0.995  # A weight at or above this would round to 100%.
_WEAK_PREFERENCE_ODDS = 3  # At or above these odds, the verdict mentions the preferred hypothesis.
_CONSENSUS_FRACTION = 0.95  # A fraction of the trees.
_UNSETTLED = "none, as no winner can be named,"
SUFFICIENCY_MESSAGES = {
    DIFFUSION: "Plain diffusion is enough: no more complex hypothesis clearly beats it.",
    NOISY_DIFFUSION: "With noise at the tips, diffusion is enough: no more complex hypothesis clearly beats it.",
    OUTLYING_DIFFUSION: (
        "With a few values as outliers, diffusion is enough: no more complex hypothesis clearly beats it."
    ),
    NO_SIGNAL: "The data show no phylogenetic signal: no more complex hypothesis clearly beats independent values.",
}


@dataclass(frozen=True, eq=False)
class Verdict:
    """The conclusion of a comparison.

    Attributes
    ----------
    model : str
        The name of the model to report: the best model of the simplest hypothesis that no other clearly beats. If the
        data do not bound its parameters, a model of that hypothesis within 2 of it whose parameters they do bound.
        A model of known regimes must clearly beat each simpler one that it contains.
    weights : pandas.Series
        By hypothesis, in descending order. Each has the same prior, however many models represent it.
    sentence : str
        The finding as text.
    is_settled : bool
        False where no winner can be named, as the leader may lead only because of the grid, its bounds or tied values.
    """

    model: str
    weights: pd.Series
    sentence: str
    is_settled: bool = True

    def __str__(self) -> str:
        return self.sentence


def create_verdict(model: str, weights: dict[str, float], sentences: list[str], is_settled: bool) -> Verdict:
    weight_series = pd.Series(weights, name="weight").rename_axis("hypothesis")
    return Verdict(model, weight_series, " ".join(sentences), is_settled)


def get_hypothesis_term(label: str) -> str:
    """Return the term that summaries and reports use for the hypothesis that has `label` in `Verdict.weights`."""
    return "attraction towards one optimum (OU)" if label == SINGLE_OPTIMUM.description else label


def _describe_weak_preference(evidence: Evidence) -> str | None:
    selected, weights = evidence.leader, evidence.weights
    preferred = next(iter(weights))
    odds = weights[preferred] / weights[selected]
    if odds < _WEAK_PREFERENCE_ODDS:
        return None
    return (
        f"The data weakly favour {get_hypothesis_term(preferred.description)}, by {math.floor(odds)} to 1, "
        f"which is short of the {get_required_odds(preferred, selected)} to 1 that would be clear."
    )


def describe_winner(evidence: Evidence) -> str:
    (selected, *unbeaten), weights = evidence.unbeaten, evidence.weights
    term = get_hypothesis_term(selected.description)
    if len(weights) == 1:
        return f"Every model represents one hypothesis, {term}, so the comparison does not test it."
    preference = _describe_weak_preference(evidence)
    if selected in SUFFICIENCY_MESSAGES or (selected == evidence.simplest and unbeaten):
        sentence = SUFFICIENCY_MESSAGES.get(
            selected, f"No other hypothesis clearly beats {term}, the simplest of those compared."
        )
        return f"{sentence} {preference}" if preference else sentence
    if unbeaten:
        other_terms = [get_hypothesis_term(other.description) for other in unbeaten]
        tie = f"The data cannot distinguish it from {format_list(other_terms)}."
        return (
            f"The simplest hypothesis that fits is {term}, which clearly beats "
            f"{get_hypothesis_term(evidence.simplest.description)}. {preference or tie}"
        )
    weight_text = "over 99%" if weights[selected] >= _MAX_PRINTED_WEIGHT else f"{weights[selected]:.0%}"
    return f"The data favour {term}, with {weight_text} of the weight."


class Finding(NamedTuple):
    """The verdict on one tree."""

    verdict: Verdict
    hypothesis: str
    """The description of the reported model's hypothesis."""

    @property
    def outcome(self) -> str:
        return get_hypothesis_term(self.hypothesis) if self.verdict.is_settled else _UNSETTLED


def _describe_hypothesis_counts(outcomes: Counter[str], unit: str) -> str:
    (most_common, count), total = outcomes.most_common(1)[0], outcomes.total()
    if outcomes[_UNSETTLED] == total:
        return f"No winner can be named on any of the {total:,} {unit}s."
    if count == total:
        return f"The finding does not depend on the {unit}: the hypothesis to report is {most_common} on all {total:,}."
    dependence = "hardly depends" if count >= _CONSENSUS_FRACTION * total else "depends"
    counts_text = "; ".join(f"{outcome} on {count:,}" for outcome, count in outcomes.most_common())
    advice = "" if 2 * count > total else " None holds on most of them, so give these counts with any result."
    return (
        f"The finding {dependence} on the {unit}. "
        f"Of the {total:,} {unit}s, the hypothesis to report is {counts_text}.{advice}"
    )


def _describe_model_counts(model: str, model_counts: Counter[str], tree_count: int) -> str:
    subject = "them" if model_counts.total() == tree_count else "those with a winner"
    if len(model_counts) == 1:
        return f"Each of {subject} names {model}."
    counts_text = format_list(f"{name} on {count:,}" for name, count in model_counts.most_common())
    return f"The selected model is {counts_text}. Over all of {subject}, report {model}."


def combine_verdicts(findings: Mapping[int, Finding], unit: str) -> Verdict:
    """Combine `findings`, keyed by tree index. Report the most frequent model of the most frequent hypothesis.

    Unsettled trees do not vote, unless all are unsettled. The result is settled if most trees are.
    """
    if len(findings) == 1:
        return next(iter(findings.values())).verdict
    tree_weights = [finding.verdict.weights for finding in findings.values()]
    weights_by_tree = pd.DataFrame(tree_weights, list(findings)).fillna(0.0)
    mean_weights = weights_by_tree.mean().sort_values(ascending=False, kind="stable")
    weights = {str(label): weight for label, weight in mean_weights.items()}

    settled = {tree_index: finding for tree_index, finding in findings.items() if finding.verdict.is_settled}
    voters, is_settled = settled or findings, 2 * len(settled) > len(findings)
    hypothesis_counts = Counter(finding.hypothesis for finding in voters.values())
    hypothesis = max(hypothesis_counts, key=lambda description: (hypothesis_counts[description], weights[description]))
    model_counts = Counter(finding.verdict.model for finding in voters.values())
    models = (finding.verdict.model for finding in voters.values() if finding.hypothesis == hypothesis)
    model = max(models, key=model_counts.__getitem__)

    matching_indices = [tree_index for tree_index, finding in voters.items() if finding.verdict.model == model]
    matching_weights = weights_by_tree[hypothesis][matching_indices]
    tree_index = int(matching_weights.sort_values(kind="stable").index[(len(matching_weights) - 1) // 2])
    typical = findings[tree_index].verdict

    outcomes = Counter(finding.outcome for finding in findings.values())
    sentences = [
        _describe_hypothesis_counts(outcomes, unit) if len(weights) > 1 else f"There are {len(findings):,} {unit}s.",
        _describe_model_counts(model, model_counts, len(findings)),
    ]
    if len(settled) < len(findings):
        sentences.append(f"The table's share also counts the provisional model on each {unit} with no winner.")
    if settled and not is_settled:
        sentences.append(f"That is not settled, as half of the {unit}s or more name no winner.")
    sentences.append(
        f'On a typical {unit} that names it, number {tree_index} (counted from 0), the verdict is: "{typical.sentence}"'
    )
    return create_verdict(model, weights, sentences, is_settled)
