"""Ranking of models on the same data by an information criterion."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dendropy_qbd._utils.formatting import format_list
from dendropy_qbd._utils.notes.note import Note
from dendropy_qbd.optimize.optimum import compute_information_criteria

CRITERIA = {"aic": "AIC", "aicc": "AICc"}
COLUMNS = ["k", "log_likelihood", "aic", "aicc", "delta", "weight", "converged", "note"]
_FORMATS = {"k": ".0f", "log_likelihood": ".2f", "aic": ".2f", "aicc": ".2f", "delta": ".2f", "weight": ".3f"}
_FORMATS |= {"share": ".2f"}


def compute_criterion(criterion: str, log_likelihood: float, k: int, n: int) -> float:
    return float(getattr(compute_information_criteria(log_likelihood, k, n), criterion))


class RankingEntry(NamedTuple):
    """The fields of a fitted model that a `Ranking` uses."""

    k: int
    n: int
    log_likelihood: float
    converged: bool
    notes: Sequence[Note]
    is_comparable: bool = True
    """If False, the model gets no weight, unless no model is comparable."""

    def compute_criterion(self, criterion: str) -> float:
        return compute_criterion(criterion, self.log_likelihood, self.k, self.n)


def filter_eligible(is_artifact: Mapping[str, bool]) -> list[str]:
    """Return the names for which `is_artifact` is False, or all names if there are none.

    Among models of one hypothesis, this skips those that are unbounded or depend on tied values. A penalty for the ties
    would not suffice, because the estimates are biased even if the model would still lead.
    """
    return [name for name in is_artifact if not is_artifact[name]] or list(is_artifact)


class Ranking:
    """Ranked models. The outcome of a failed model is its error message. At least one must be a `RankingEntry`."""

    def __init__(self, outcomes: Mapping[str, RankingEntry | str]) -> None:
        self._outcomes = dict(outcomes)
        self.entries = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, RankingEntry)}
        lacks_aicc = any(math.isnan(entry.compute_criterion("aicc")) for entry in self.entries.values())
        self.criterion = "aic" if lacks_aicc else "aicc"
        comparable = filter_eligible({name: not entry.is_comparable for name, entry in self.entries.items()})
        self.ranked = sorted(comparable, key=self.compute_score)
        """The names of the comparable models, best first."""

    @property
    def criterion_label(self) -> str:
        """The display name of `criterion`."""
        return CRITERIA[self.criterion]

    def compute_score(self, name: str) -> float:
        return self.entries[name].compute_criterion(self.criterion)

    def compute_delta(self, name: str) -> float:
        return self.compute_score(name) - self.compute_score(self.ranked[0])

    def _build_row(self, name: str) -> dict[str, object]:
        outcome = self._outcomes[name]
        if isinstance(outcome, str):
            return {"converged": False, "note": outcome}
        scores = {criterion: outcome.compute_criterion(criterion) for criterion in CRITERIA}
        rank = {"delta": self.compute_delta(name)} if name in self.ranked else {}
        return outcome._asdict() | scores | rank | {"note": " ".join(outcome.notes)}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table, best first. An unranked model has no `delta`, and a failed one has no `weight` either."""
        names = pd.Index(list(self._outcomes), name="model")
        table = pd.DataFrame(map(self._build_row, names), names, COLUMNS)
        support = np.exp(-table["delta"] / 2)
        table["weight"] = (support / support.sum()).mask(table.index.isin(self.entries.keys() - self.ranked), 0.0)
        return table.sort_values("delta", kind="stable")

    @property
    def unranked(self) -> list[str]:
        return [name for name in self._outcomes if name not in self.ranked]

    def collect_notes(self, names: Iterable[str]) -> list[str]:
        """Return the full notes of `names`. Each note appears once, prefixed with the models that have it."""
        names_by_note: dict[str, list[str]] = {}
        for name in names:
            outcome = self._outcomes[name]
            for note in [outcome] if isinstance(outcome, str) else outcome.notes:
                names_by_note.setdefault(note, []).append(name)
        return [f"{format_list(model_names)}: {note}" for note, model_names in names_by_note.items()]

    def describe_other_models(self, names: Sequence[str]) -> list[str]:
        """Mention the unreported models `names` briefly, because their full notes would obscure the reported one's."""
        lines = [f"{name} could not be fitted: {self._outcomes[name]}" for name in names if name not in self.entries]
        if names_with_notes := [name for name in names if name in self.entries and self.entries[name].notes]:
            lines.append(
                f"The notes on {format_list(names_with_notes)} hold only if you use those models. They are in the "
                "report, and in the column 'note' of .table or comparison.csv."
            )
        return lines

    def __str__(self) -> str:
        return format_ranking_table(self.table, self.criterion)


def format_ranking_table(table: pd.DataFrame, criterion: str) -> str:
    """Format `table` with one criterion, without notes, and without `converged` if all models converged."""
    formatters = {column: f"{{:{style}}}".format for column, style in _FORMATS.items()}
    hidden_columns = ["note", *(CRITERIA.keys() - {criterion}), *(["converged"] if table["converged"].all() else [])]
    visible = table.drop(columns=hidden_columns).rename_axis(None)
    return visible.to_string(formatters=formatters, float_format="{:.4g}".format, na_rep="-")
