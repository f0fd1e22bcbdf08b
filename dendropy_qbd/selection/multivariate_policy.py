"""The policy that selects among models of several traits, and the baselines that its leader must beat."""

from collections.abc import Mapping

from dendropy_qbd.likelihood.multivariate.problem import MultivariateFit
from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES, NOISY_DIFFUSION, OUTLYING_DIFFUSION, PAINTED_REGIMES
from dendropy_qbd.optimize.multivariate.mixture import refit_without_noise

from .evidence import Evidence, ModelScore
from .model_selection import ParsimonyPolicy, describe_suspect_leader
from .ranking import Ranking, RankingEntry

BASELINES = {"BM+noise": NOISY_DIFFUSION, "BM+outliers": OUTLYING_DIFFUSION}
"""Simple models that can mimic more complex ones. A winner must beat them even if they are not candidates."""


def find_missing_baselines(evidence: Evidence) -> list[str]:
    """Return the baselines that are simpler than the leader and whose hypothesis no candidate represents."""
    leader = evidence.leader
    simpler = [name for name, hypothesis in BASELINES.items() if hypothesis.complexity < leader.complexity]
    return [name for name in simpler if BASELINES[name] not in evidence.weights and leader != evidence.simplest]


def find_unbeaten_baselines(evidence: Evidence, baseline_scores: Mapping[str, float]) -> list[str]:
    """Return the keys of `baseline_scores` that no candidate and no other baseline clearly beats."""
    baselines = [ModelScore(name, BASELINES[name], score) for name, score in baseline_scores.items()]
    unbeaten = Evidence([*evidence.model_scores, *baselines]).unbeaten
    return [name for name in baseline_scores if BASELINES[name] in unbeaten]


class MultivariatePolicy(ParsimonyPolicy[MultivariateFit]):
    def build_entry(self, name: str, fit: MultivariateFit) -> RankingEntry:
        value_count = fit.problem.sample.value_count
        return RankingEntry(fit.k, value_count, fit.log_likelihood, fit.converged, fit.notes, not fit.is_unbounded)

    def compute_score(self, name: str, fit: MultivariateFit, criterion: str) -> float:
        """Return the score of `fit` under `criterion`, minus the error of its likelihood.

        An outlier model may also use its fit without noise. If it were penalized for a noise parameter in each trait,
        regimes that only mimic one wrong value would beat it.
        """
        variants = [fit, refit_without_noise(fit)] if fit.hypothesis == OUTLYING_DIFFUSION else [fit]
        return max(
            -self.build_entry(name, variant).compute_criterion(criterion) / 2 - variant.likelihood_error
            for variant in variants
        )

    def _list_failed_baselines(self, evidence: Evidence) -> list[str]:
        return [name for name in find_missing_baselines(evidence) if name not in self.baseline_names]

    def find_objection(
        self, model: str, evidence: Evidence, fits: Mapping[str, MultivariateFit], ranking: Ranking
    ) -> str | None:
        """Object if a baseline could not test hidden regimes, or if an untested hypothesis would rank first."""
        if evidence.leader == HIDDEN_REGIMES and (failed := self._list_failed_baselines(evidence)):
            return (
                f"{model} leads, but {failed[0]} could not be fitted, and {BASELINES[failed[0]].description} can be "
                f"mistaken for regimes. The results are under {model}, and are provisional."
            )
        untested = [name for name, fit in fits.items() if fit.hypothesis not in evidence.weights]
        if leaders := [name for name in untested if ranking.compute_delta(name) < 0]:
            return describe_suspect_leader(min(leaders, key=ranking.compute_score), "tied values", model)
        return None

    def describe_finding(
        self, model: str, evidence: Evidence, fits: Mapping[str, MultivariateFit], criterion: str
    ) -> list[str]:
        failed = self._list_failed_baselines(evidence) if evidence.leader == PAINTED_REGIMES else []
        return [f"It was not tested against {BASELINES[name].description}, which can mimic it." for name in failed]
