"""The policy that selects among models of one trait, consistently with any regression on the driver."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dendropy_qbd._utils.notes.note import Note, exclude_reported_kinds
from dendropy_qbd.diagnostics.grid_effects import compute_brownian_grid_bias
from dendropy_qbd.inference.driver_effects import format_driver_effect
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.models.hypotheses import (
    DRIVEN_OPTIMUM,
    HIDDEN_REGIMES,
    MOVES_WITH_DRIVER,
    OBSERVED_REGIMES,
    Hypothesis,
)

from .evidence import Evidence
from .model_selection import ParsimonyPolicy
from .ranking import Ranking, RankingEntry, compute_criterion
from .regime_differences import describe_regime_differences, list_parsimonious_scores
from .verdict import Verdict

EQUIVALENCE_DELTA = 2.0
"""The criterion difference within which two models count as equivalent."""


class DriverRegression(NamedTuple):
    """The result of regressing the trait on the driver.

    Unlike any candidate model, the regression can have both a slope and hidden regimes.
    """

    has_slope: bool | None
    """None if the slope could not be tested."""
    sentence: str


def _describe_unselected_driver(driver_regression: DriverRegression) -> list[str]:
    if driver_regression.has_slope:
        return [
            "No model in which the driver acts clearly wins, but the two traits are associated.",
            driver_regression.sentence,
            "For the slope, report that regression, which regress repeats. It does not show a cause.",
        ]
    if driver_regression.has_slope is None:
        return ["No model in which the driver acts clearly wins.", driver_regression.sentence]
    return ["The data do not show that the driver matters.", driver_regression.sentence]


def _describe_driver_effect(
    model: str, evidence: Evidence, fits: Mapping[str, Fit], driver_regression: DriverRegression
) -> list[str]:
    selected = evidence.leader
    driven_hypotheses = {fits[name].hypothesis for name in evidence.model_names if fits[name].problem.is_driven}
    if not driven_hypotheses or driven_hypotheses == evidence.weights.keys():
        return [driver_regression.sentence]
    if selected not in driven_hypotheses:
        return _describe_unselected_driver(driver_regression)
    if selected == MOVES_WITH_DRIVER and driver_regression.has_slope is False:
        return ["But whether the driver matters is not settled.", driver_regression.sentence]
    effect_sentence = format_driver_effect(fits[model])
    sentences = ["The driver matters.", *([effect_sentence] if effect_sentence else []), driver_regression.sentence]
    if selected == MOVES_WITH_DRIVER and DRIVEN_OPTIMUM in driven_hypotheses:
        sentences.append("The data do not show a lag.")
    if selected == DRIVEN_OPTIMUM and MOVES_WITH_DRIVER not in driven_hypotheses:
        sentences.append("But 'Correlated' is not a candidate, so the lag was not tested against none.")
    if HIDDEN_REGIMES not in evidence.weights:
        sentences.append("Any regimes might do as well, though: add the model 'HiddenRates'.")
    if selected == MOVES_WITH_DRIVER:
        return [*sentences, "This is a correlation, and does not show which trait leads."]
    return [*sentences, "This does not show a cause."]


def _describe_character_effect(evidence: Evidence) -> list[str]:
    weights = evidence.weights
    if OBSERVED_REGIMES not in weights or len(weights) == 1:
        return []
    if evidence.leader != OBSERVED_REGIMES:
        return ["The data do not show that the observed character matters."]
    if HIDDEN_REGIMES in weights:
        return ["The observed character matters: regimes that are independent of it do clearly worse."]
    return [
        "That need not mean that the character matters, as any regimes might do as well: add a model such as "
        "'HiddenRates(independent)' or 'HiddenOptima(independent)'."
    ]


def _is_reportable(fit: Fit) -> bool:
    """Return whether the estimates of `fit` can be reported without qualification."""
    diagnostics = fit.estimate_diagnostics
    unestimated_names = {*fit.fixed, *diagnostics.inactive_optima}
    estimated = [parameter for parameter in fit.problem.parameters if parameter.name not in unestimated_names]
    return fit.optimum.converged and not fit.artifact_bias and all(map(diagnostics.is_reportable, estimated))


class TraitPolicy(ParsimonyPolicy[Fit]):
    def __init__(
        self,
        baseline_names: Collection[str] = (),
        log_jacobians: Mapping[str, float] | None = None,
        shared_notes: Sequence[Note] = (),
        driver_regression: DriverRegression | None = None,
    ) -> None:
        """`log_jacobians` has a term for each model on the log scale. `shared_notes` belong to the whole table."""
        super().__init__(baseline_names)
        self._log_jacobians, self._shared_notes = log_jacobians or {}, shared_notes
        self._driver_regression = driver_regression

    def _get_log_likelihood(self, name: str, fit: Fit) -> float:
        return fit.optimum.log_likelihood + self._log_jacobians.get(name, 0.0)

    def build_entry(self, name: str, fit: Fit) -> RankingEntry:
        notes = exclude_reported_kinds(fit.notes, self._shared_notes)
        log_likelihood = self._get_log_likelihood(name, fit)
        return RankingEntry(fit.k, fit.n, log_likelihood, fit.optimum.converged, notes, not fit.is_unbounded)

    def compute_score(self, name: str, fit: Fit, criterion: str) -> float:
        score = -compute_criterion(criterion, self._get_log_likelihood(name, fit), fit.k, fit.n) / 2
        if fit.hypothesis == MOVES_WITH_DRIVER:
            # The competing models use the trait's grid, so add the discretization bias of BM on that grid.
            score += compute_brownian_grid_bias(fit.problem.data, fit.problem.compute_errors(fit.values))
        return score

    def select_among(self, hypothesis: Hypothesis, evidence: Evidence, fits: Mapping[str, Fit]) -> tuple[str, str]:
        """Prefer a model that is equivalent to the best, if only its estimates are reportable."""
        best, *others = list_parsimonious_scores(hypothesis, evidence, fits)
        best_name = best.model_name
        equivalent = [entry.model_name for entry in others if 2 * (best.score - entry.score) <= EQUIVALENCE_DELTA]
        if equivalent and not _is_reportable(fits[best_name]):
            for name in equivalent:
                if _is_reportable(fits[name]):
                    return name, f", as it fits about as well as {best_name}, and all its estimates can be reported"
        return best_name, ""

    def find_objection(self, model: str, evidence: Evidence, fits: Mapping[str, Fit], ranking: Ranking) -> str | None:
        objection = super().find_objection(model, evidence, fits, ranking)
        return f"{objection} {self._driver_regression.sentence}" if objection and self._driver_regression else objection

    def describe_finding(self, model: str, evidence: Evidence, fits: Mapping[str, Fit], criterion: str) -> list[str]:
        sentences = _describe_character_effect(evidence) + describe_regime_differences(model, evidence, fits, criterion)
        if self._driver_regression:
            sentences += _describe_driver_effect(model, evidence, fits, self._driver_regression)
        return sentences

    def build_verdict(self, fits: Mapping[str, Fit], ranking: Ranking) -> Verdict:
        verdict = super().build_verdict(fits, ranking)
        if verdict.model not in self._log_jacobians:
            return verdict
        scale_sentence = (
            f"{verdict.model} is fitted to the logarithms, and its likelihood in the table is a density in the trait's "
            "own units. To compare every model on that scale, give transform='log' (--transform log)."
        )
        return replace(verdict, sentence=f"{verdict.sentence} {scale_sentence}")
