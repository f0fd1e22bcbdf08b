"""`Comparison`: a ranked table of fitted models."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.errors import ModelError, format_choices
from dendropy_qbd._utils.notes.comparison import RANKED_BY_AIC
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.data.study import Study
from dendropy_qbd.inference.ancestors import validate_transformed_flag
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.inference.posterior_mixture import Mixture, build_component, exponentiate_component
from dendropy_qbd.io.trees.source import SourceTree
from dendropy_qbd.reporting.result import OutputOptions, Purpose, Result
from dendropy_qbd.reporting.sections import Message, Section
from dendropy_qbd.selection.baselines import Baseline, compute_log_jacobians
from dendropy_qbd.selection.model_selection import select_model
from dendropy_qbd.selection.sensitivity import diagnose_outlying_values
from dendropy_qbd.selection.trait_policy import DriverRegression, TraitPolicy
from dendropy_qbd.selection.verdict import Verdict

from ..trait.report.outputs import list_check_texts
from ..trait.result import FitResult, SingleTraitResult
from . import report

NEGLIGIBLE_WEIGHT = 1e-6


class ComparisonArguments(NamedTuple):
    """The recorded arguments of `compare`."""

    study: Study
    prefitted_names: tuple[str, ...]
    """The names of the models that were passed as fitted results."""
    baselines: tuple[Baseline, ...]
    """The baselines that were added to the requested models."""
    keeps_scale: bool
    """Whether transform="none" was given."""


class Comparison[State](SingleTraitResult[State]):
    """The result of `compare`. `comparison[name]` is one model's `FitResult`.

    Attributes
    ----------
    table : pandas.DataFrame
        By model, best first: `k`, `log_likelihood`, `aic`, `aicc`, `delta`, `weight`, `converged`, and a `note`
        that gives a fit's diagnostics or why it failed. A model with an unbounded likelihood has no `delta` or weight.
    verdict : Verdict
        What the data show: the `model` to report, the `weights` of the hypotheses, and a `sentence`.
    best : FitResult
        The first model. It is often a more complex model than the data need, so report the verdict's.
    criterion : str
        "aicc", or "aic" where there are too few values for AICc.
    """

    def __init__(
        self, state: State, results: Mapping[str, Any], table: pd.DataFrame, criterion: str, verdict: Verdict
    ) -> None:
        super().__init__(state)
        self._results: Mapping[str, FitResult] = results  # On many trees, a `TreeSample` takes that role.
        self.table, self.criterion, self.verdict = table, criterion, verdict
        self.best = self._results[table.index[0]]

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """Diagnostics of the whole comparison, including outlying values. Each model also has its own notes."""
        return self._collect_notes()

    def __getitem__(self, name: str) -> FitResult:
        if name in self._results:
            return self._results[name]
        has_failed = name in self.table.index
        reason = f"It failed: {self.table['note'][name]}" if has_failed else format_choices(name, self._results)
        raise ModelError(f"The comparison has no result for {name!r}. {reason}")

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[str]:
        """Iterate over the names of the fitted models, best first."""
        return (name for name in self.table.index if name in self._results)

    def ancestral_states(self, transformed: bool = False) -> pd.DataFrame:
        """Average the ancestors over the models: mix their posteriors by their weights.

        Parameters
        ----------
        transformed : bool
            Give the values on the transformed scale, and not in the trait's own units.

        Returns
        -------
        pandas.DataFrame
            The columns of `FitResult.ancestral_states`. With several models they end at `upper`, because one model's
            regimes are not another's. On many trees, each tree has its own weights, and `support` is as in
            `TreeSample.ancestral_states`.
        """
        validate_transformed_flag(transformed)
        return self._average_states(transformed)

    @abstractmethod
    def _collect_notes(self) -> tuple[Note, ...]: ...

    @abstractmethod
    def _average_states(self, transformed: bool) -> pd.DataFrame: ...


class TreeComparison(Comparison[ComparisonArguments]):
    """The `Comparison` on one tree. The outcome of a model that could not be fitted is its error message."""

    def __init__(
        self,
        arguments: ComparisonArguments,
        outcomes: Mapping[str, FitResult | str],
        notes: Sequence[Note],
        regressed: DriverRegression | None,
    ) -> None:
        results = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, FitResult)}
        fits, baselines = {name: get_fit(result) for name, result in results.items()}, arguments.baselines
        self._log_jacobians = compute_log_jacobians({baseline: fits[baseline.name] for baseline in baselines})
        policy = TraitPolicy([baseline.name for baseline in baselines], self._log_jacobians, notes, regressed)
        selection = select_model({name: fits.get(name) or str(outcome) for name, outcome in outcomes.items()}, policy)
        self._ranking = selection.ranking
        super().__init__(arguments, results, self._ranking.table, self._ranking.criterion, selection.verdict)
        self._notes = (*notes, RANKED_BY_AIC()) if self.criterion == "aic" else tuple(notes)

    def _collect_notes(self) -> tuple[Note, ...]:
        fits = {name: get_fit(result) for name, result in self._results.items()}
        model = self.verdict.model
        comparable = {model: fits[model]} if self._log_jacobians else fits  # Refits do not convert between scales.
        return *self._notes, *diagnose_outlying_values(model, comparable, self.criterion)

    @cached_property
    def _mixture(self) -> Mixture:
        study = self._state.study
        nodes, transform = np.arange(len(study.data.tree)), study.options.transform
        mixture = Mixture(len(nodes), transform)
        for name in reversed(list(self)):  # The largest weight comes last, so it is interpolated least.
            fit, weight = get_fit(self[name]), float(self.table["weight"][name])
            if weight > NEGLIGIBLE_WEIGHT:
                component = build_component(fit)
                if name in self._log_jacobians:
                    component = exponentiate_component(component)
                mixture.add_component(component, nodes, weight)
        return mixture

    def _average_states(self, transformed: bool) -> pd.DataFrame:
        best_states = self.best.ancestral_states(transformed)
        if len(self._results) == 1:
            return best_states
        return best_states[["node", "label", "is_tip"]].join(self._mixture.build_state_table(transformed))

    def _get_source(self) -> SourceTree:
        return get_fit(self.best).study.source

    def _list_sections(self, purpose: Purpose, options: OutputOptions) -> Iterable[Section]:
        match purpose:
            case "summary":
                return report.list_summary_sections(self, self._ranking, options)
            case "report":
                return report.list_report_sections(self, self._ranking, options)
            case "files":
                return [Section(list(report.list_output_files(self, options)))]

    def _list_printed_texts(self, options: OutputOptions) -> Iterator[str | Message]:
        yield from super()._list_printed_texts(options)
        if options.calibration or options.adequacy:
            yield from list_check_texts(self[self.verdict.model], options)

    def _get_saved_result(self) -> Result | None:
        return self[self.verdict.model]


def get_table_notes(comparison: TreeComparison) -> tuple[Note, ...]:
    """Return the notes of `comparison` without those on single values, which may need extra fits."""
    return comparison._notes  # noqa: SLF001
