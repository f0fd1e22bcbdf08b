"""Model selection for any kind of fit: `select_model`, and the policies that it takes."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd.models.hypotheses import Hypothesis

from .evidence import Evidence, ModelScore
from .ranking import Ranking, RankingEntry, filter_eligible
from .verdict import SUFFICIENCY_MESSAGES, Verdict, create_verdict, describe_winner


class Policy[F](ABC):
    """Selects the fit of type `F` that has the best information criterion."""

    @abstractmethod
    def build_entry(self, name: str, fit: F) -> RankingEntry:
        """Return the fields of `fit` that the ranking uses."""

    def build_verdict(self, fits: Mapping[str, F], ranking: Ranking) -> Verdict:
        model = ranking.ranked[0]
        return create_verdict(model, {}, [f"The model to report is {model}."], is_settled=True)


class HypothesisFit(Protocol):
    """What `ParsimonyPolicy` needs from any kind of fit."""

    @property
    def hypothesis(self) -> Hypothesis: ...
    @property
    def is_unbounded(self) -> bool: ...
    @property
    def depends_on_ties(self) -> bool: ...
    @property
    def artifact_bias(self) -> float:
        """The part of the log-likelihood that may be an artifact, and so does not count towards a lead."""


class ParsimonyPolicy[F: HypothesisFit](Policy[F]):
    """Selects the best model of the simplest hypothesis that no other clearly beats."""

    def __init__(self, baseline_names: Collection[str] = ()) -> None:
        """`baseline_names` are the models that were fitted beside the requested ones, to test their leader."""
        self.baseline_names = baseline_names

    @abstractmethod
    def compute_score(self, name: str, fit: F, criterion: str) -> float:
        """Return -1/2 times `criterion`, corrected for any known error of the likelihood."""

    @abstractmethod
    def describe_finding(self, model: str, evidence: Evidence, fits: Mapping[str, F], criterion: str) -> list[str]:
        """Return the sentences that this kind of fit adds to a settled verdict."""

    def select_among(self, hypothesis: Hypothesis, evidence: Evidence, fits: Mapping[str, F]) -> tuple[str, str]:
        """Return the model of `hypothesis` to report, and a clause with the reason if it is not the best one."""
        return evidence.get_best_model(hypothesis), ""

    def find_objection(self, model: str, evidence: Evidence, fits: Mapping[str, F], ranking: Ranking) -> str | None:
        """Return why the selection of `model` is not settled, or None."""
        if fits[model].hypothesis == evidence.leader:
            return None
        leading_model = evidence.get_best_model(evidence.leader)
        return describe_suspect_leader(leading_model, "the grid, its bounds or tied values", model)

    def compute_evidence(self, fits: Mapping[str, F], criterion: str) -> Evidence:
        """Compute the evidence of the bounded `fits`.

        One that depends on tied values counts only if no other has its hypothesis. `select_hypothesis` penalizes it.
        """
        tie_flags: dict[Hypothesis, dict[str, bool]] = {}
        for name in filter_eligible({name: fit.is_unbounded for name, fit in fits.items()}):
            tie_flags.setdefault(fits[name].hypothesis, {})[name] = fits[name].depends_on_ties
        eligible_names = {name for flags in tie_flags.values() for name in filter_eligible(flags)}
        return Evidence(
            ModelScore(name, fit.hypothesis, self.compute_score(name, fit, criterion))
            for name, fit in fits.items()
            if name in eligible_names
        )

    def select_hypothesis(self, evidence: Evidence, fits: Mapping[str, F]) -> Hypothesis:
        """Return the simplest unbeaten hypothesis, after each successive leader is penalized for its artifacts."""
        exempt = {evidence.simplest, *SUFFICIENCY_MESSAGES}
        while (leader := evidence.leader) not in exempt:
            exempt.add(leader)
            evidence = Evidence(
                entry._replace(score=entry.score - fits[entry.model_name].artifact_bias)
                if entry.hypothesis == leader
                else entry
                for entry in evidence.model_scores
            )
        return leader

    def build_verdict(self, fits: Mapping[str, F], ranking: Ranking) -> Verdict:
        evidence = self.compute_evidence(fits, ranking.criterion)
        model, reason = self.select_among(self.select_hypothesis(evidence, fits), evidence, fits)
        if objection := self.find_objection(model, evidence, fits, ranking):
            sentences = [f"No winner can be named: {objection}"]
        else:
            finding = self.describe_finding(model, evidence, fits, ranking.criterion)
            sentences = [describe_winner(evidence), *finding, f"The model to report is {model}{reason}."]
        if added := [name for name in self.baseline_names if name in fits]:
            sentences.append(
                f"{format_list(added)} {'was' if len(added) == 1 else 'were'} added to the table as a baseline, "
                "which a more complex model must clearly beat."
            )
        excluded = {name: fit for name, fit in fits.items() if name not in evidence.model_names}
        if tied := [name for name, fit in excluded.items() if fit.depends_on_ties]:
            sentences.append(f"The verdict excludes {format_list(tied)}, whose likelihood depends on tied values.")
        unbounded = [name for name in excluded if name not in tied]
        if untested := [name for name in unbounded if fits[name].hypothesis not in evidence.weights]:
            sentences.append(
                f"The likelihood of {format_list(untested)} is unbounded, so its hypothesis was not tested. "
                "See its note."
            )
        if not ranking.entries[model].converged:
            sentences.append(f"Do not rely on this: the fit of {model} has not converged. See its note.")
        weights = evidence.weights | {fits[name].hypothesis: 0.0 for name in untested}
        labeled_weights = {hypothesis.description: weight for hypothesis, weight in weights.items()}
        return create_verdict(model, labeled_weights, sentences, is_settled=not objection)


def describe_suspect_leader(leader: str, cause: str, model: str) -> str:
    return (
        f"{leader} leads, but that may be an artefact of {cause}. See its note. Until that is settled, report {model}."
    )


@dataclass(frozen=True, eq=False)
class ModelSelection[F]:
    """Fits of the same data, their ranking, and the verdict of `policy` on them."""

    fits: dict[str, F]
    ranking: Ranking
    policy: Policy[F]

    @cached_property
    def verdict(self) -> Verdict:
        """It is computed on first use, because it may need further fits."""
        return self.policy.build_verdict(self.fits, self.ranking)


def select_model[F](outcomes: Mapping[str, F | str], policy: Policy[F]) -> ModelSelection[F]:
    """Rank `outcomes` and select one by `policy`. The outcome of a model that failed is its error message."""
    fits = {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, str)}
    entries = {name: policy.build_entry(name, fit) for name, fit in fits.items()}
    ranking = Ranking({name: entries.get(name) or str(outcome) for name, outcome in outcomes.items()})
    return ModelSelection(fits, ranking, policy)
