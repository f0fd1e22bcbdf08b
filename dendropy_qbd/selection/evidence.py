"""The support for each hypothesis among the models of a comparison, and the simplest unbeaten one."""

import math
from collections.abc import Iterable
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from dendropy_qbd.models.hypotheses import HIDDEN_REGIMES, JUMPS, OUTLYING_DIFFUSION, Complexity, Hypothesis

# `benchmarks/trust.py` measures the error rates of these two thresholds.
CLEAR_ODDS = 15
"""The weight ratio at which one hypothesis clearly beats another."""
ODDS_AMONG_PEERS = 5
"""The ratio between two hypotheses that each depart from diffusion in one way, such as noise and a single optimum.

It also applies to hidden regimes against jumps, because both explain heavy tails.
"""
_PEER_COMPLEXITIES = (Complexity.NO_SIGNAL, Complexity.NOISE, Complexity.ONE_REGIME)


class ModelScore(NamedTuple):
    """The hypothesis and the score of one model."""

    model_name: str
    hypothesis: Hypothesis
    score: float
    """The model's information criterion, times -1/2."""


def get_required_odds(competitor: Hypothesis, hypothesis: Hypothesis) -> int:
    """Return the odds by which `competitor` must beat `hypothesis`.

    Outliers are beaten at the same odds as noise, but need `CLEAR_ODDS` to win, because they imply errors in the data.
    """
    among_peers = competitor.complexity in _PEER_COMPLEXITIES and (
        hypothesis.complexity in _PEER_COMPLEXITIES or hypothesis == OUTLYING_DIFFUSION
    )
    are_both_heavy_tailed = (competitor, hypothesis) == (HIDDEN_REGIMES, JUMPS)
    return ODDS_AMONG_PEERS if among_peers or are_both_heavy_tailed else CLEAR_ODDS


class Evidence:
    """Hypothesis weights. Each has the same prior, divided among its models, so adding models does not favor it."""

    def __init__(self, model_scores: Iterable[ModelScore]) -> None:
        self.model_scores = sorted(model_scores, key=lambda entry: -entry.score)
        self.model_names = [entry.model_name for entry in self.model_scores]
        self.scores_by_hypothesis: dict[Hypothesis, list[ModelScore]] = {}
        for entry in self.model_scores:
            self.scores_by_hypothesis.setdefault(entry.hypothesis, []).append(entry)
        self._log_support = {
            hypothesis: np.logaddexp.reduce([entry.score for entry in entries]) - math.log(len(entries))
            for hypothesis, entries in self.scores_by_hypothesis.items()
        }

    @property
    def weights(self) -> dict[Hypothesis, float]:
        """The weight of each hypothesis, in descending order."""
        total = np.logaddexp.reduce(list(self._log_support.values()))
        ranked = sorted(self._log_support.items(), key=lambda item: -item[1])
        return {hypothesis: math.exp(log_support - total) for hypothesis, log_support in ranked}

    def _get_simplicity_key(self, hypothesis: Hypothesis) -> tuple[Complexity, float]:
        return hypothesis.complexity, -self._log_support[hypothesis]

    def _is_beaten(self, hypothesis: Hypothesis) -> bool:
        return any(
            log_support - self._log_support[hypothesis] >= math.log(get_required_odds(competitor, hypothesis))
            for competitor, log_support in self._log_support.items()
        )

    @property
    def unbeaten(self) -> list[Hypothesis]:
        """The hypotheses that no other clearly beats, simplest first."""
        return sorted(filterfalse(self._is_beaten, self._log_support), key=self._get_simplicity_key)

    @property
    def leader(self) -> Hypothesis:
        return self.unbeaten[0]

    @property
    def simplest(self) -> Hypothesis:
        return min(self._log_support, key=self._get_simplicity_key)

    def get_best_model(self, hypothesis: Hypothesis) -> str:
        return self.scores_by_hypothesis[hypothesis][0].model_name
