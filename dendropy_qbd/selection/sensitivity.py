"""Sensitivity of a comparison's finding to a few outlying values."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from dendropy_qbd._utils.errors import QBDError
from dendropy_qbd._utils.notes.artefacts import INFLUENTIAL_VALUES
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.diagnostics.influence import OutlierTip, create_outlier_notes, to_note_values
from dendropy_qbd.inference.fit import Fit
from dendropy_qbd.likelihood.base.leave_one_out import drop_values
from dendropy_qbd.models.hypotheses import OUTLYING_DIFFUSION, Hypothesis
from dendropy_qbd.optimize.fitter import Fitter

from .evidence import Evidence
from .trait_policy import TraitPolicy

_MAX_SUSPECTS = 3


def _can_mask_outliers(fit: Fit) -> bool:
    """Return whether `fit` can explain a wrong value as a jump or a regime change on the tip's branch."""
    return fit.problem.infers_regimes or fit.problem.has_jumps


def _list_suspects(model: str, fits: Mapping[str, Fit], evidence: Evidence) -> list[OutlierTip]:
    """List the suspects of `model` and, if it can mask outliers, those of the best model that cannot."""
    suspects = {tip.node: tip for tip in fits[model].outlier_tips}
    if _can_mask_outliers(fits[model]):
        non_masking_fits = (fits[name] for name in evidence.model_names if not _can_mask_outliers(fits[name]))
        for tip in next(non_masking_fits, fits[model]).outlier_tips:
            suspects.setdefault(tip.node, tip)
    return list(suspects.values())[:_MAX_SUSPECTS]


def _drop_values(fit: Fit, nodes: list[int]) -> Fit:
    """Return `fit` without the values at `nodes`, evaluated at the same parameters."""
    values = {node: value for node, value in fit.study.records.values.items() if node not in nodes}
    study = replace(fit.study, records=replace(fit.study.records, values=values))
    problem = fit.problem.with_data(drop_values(fit.problem.data, nodes))
    optimum = replace(fit.optimum, log_likelihood=problem.compute_log_likelihood(fit.values))
    return Fit(study, problem, fit.settings, optimum)


def _find_replacement_hypothesis(
    suspects: list[OutlierTip], selected: Hypothesis, fits: Mapping[str, Fit], criterion: str
) -> Hypothesis | None:
    """Return the hypothesis that replaces `selected` when `suspects` are dropped, or None.

    The models of `selected` are the most expensive, so they are refitted only if they lose at their old parameters.
    """
    fitter = Fitter(n_jobs=None)
    reduced_fits = {name: _drop_values(fit, [suspect.node for suspect in suspects]) for name, fit in fits.items()}
    for refits_selected in (False, True):
        for name, fit in reduced_fits.items():
            if (fit.hypothesis == selected) == refits_selected and fit.settings is not None:
                reduced_fits[name] = replace(fit, optimum=fitter.fit(fit.problem, fit.settings))
        replacement = TraitPolicy().compute_evidence(reduced_fits, criterion).leader
        if replacement == selected:
            return None
    return replacement


def _diagnose_sensitivity(model: str, fits: Mapping[str, Fit], criterion: str) -> list[Note]:
    """Return a note if the finding depends on a few values.

    Models are refitted only if there are suspects, and only up to the complexity of the selected hypothesis.
    """
    evidence = TraitPolicy().compute_evidence(fits, criterion)
    selected = evidence.leader
    if selected in (evidence.simplest, OUTLYING_DIFFUSION):  # Outliers already attribute the finding to a few values.
        return []
    if fits[model].hypothesis != selected:  # The verdict is unsettled, and a few values may explain the lead.
        model = evidence.get_best_model(selected)
    competitors = {
        name: fits[name] for name in evidence.model_names if fits[name].hypothesis.complexity <= selected.complexity
    }
    suspects = _list_suspects(model, fits, evidence)
    find_replacement = partial(_find_replacement_hypothesis, selected=selected, fits=competitors, criterion=criterion)
    with suppress(QBDError, FloatingPointError):  # Too few values may be left for a fit.
        if suspects and (replacement_without_all := find_replacement(suspects)):
            for count in range(1, len(suspects)):
                if replacement := find_replacement(suspects[:count]):
                    return [INFLUENTIAL_VALUES(**to_note_values(suspects[:count]), left=replacement.description)]
            return [INFLUENTIAL_VALUES(**to_note_values(suspects), left=replacement_without_all.description)]
    return []


def diagnose_outlying_values(model: str, fits: Mapping[str, Fit], criterion: str) -> list[Note]:
    """Return the notes on outlying values for a comparison that reports `model`."""
    return [*create_outlier_notes(fits[model].outlier_tips), *_diagnose_sensitivity(model, fits, criterion)]
