"""The biological hypothesis of each model, for verdicts, reports and methods paragraphs."""

from enum import IntEnum
from typing import NamedTuple


class Complexity(IntEnum):
    """A more complex hypothesis is reported only if it clearly outperforms the simpler ones."""

    DIFFUSION = 0
    NO_SIGNAL = 1
    NOISE = 2
    OUTLIERS = 3
    ONE_REGIME = 4
    JUMPS = 5
    KNOWN_REGIMES = 6
    HIDDEN_REGIMES = 7
    DEPENDENCE = 8
    LAG = 9


class Hypothesis(NamedTuple):
    description: str
    complexity: Complexity = Complexity.ONE_REGIME


DIFFUSION = Hypothesis("plain diffusion", Complexity.DIFFUSION)
NO_SIGNAL = Hypothesis("no phylogenetic signal", Complexity.NO_SIGNAL)
NOISY_DIFFUSION = Hypothesis("diffusion with noise at the tips", Complexity.NOISE)
OUTLYING_DIFFUSION = Hypothesis("diffusion with a few outlying values", Complexity.OUTLIERS)
SINGLE_OPTIMUM = Hypothesis("a pull towards one optimum")
TREND = Hypothesis("a trend")
JUMPS = Hypothesis("diffusion with jumps", Complexity.JUMPS)
FAST_PHASES = Hypothesis("diffusion through the regimes of a QBD")
PAINTED_REGIMES = Hypothesis("a difference between the painted regimes", Complexity.KNOWN_REGIMES)
HIDDEN_REGIMES = Hypothesis("hidden regimes", Complexity.HIDDEN_REGIMES)
OBSERVED_REGIMES = Hypothesis("regimes that follow the observed character", Complexity.DEPENDENCE)
MOVES_WITH_DRIVER = Hypothesis("a trait that moves with the driver", Complexity.DEPENDENCE)
DRIVEN_RATE = Hypothesis("a rate that depends on the driver", Complexity.DEPENDENCE)
DRIVEN_OPTIMUM = Hypothesis("a trait that follows the driver with a lag", Complexity.LAG)

REGIME_HYPOTHESES = (HIDDEN_REGIMES, PAINTED_REGIMES)
"""Those that are about regimes of the trait itself, and not of a second character."""
SKEW_SENSITIVE_HYPOTHESES = (*REGIME_HYPOTHESES, OBSERVED_REGIMES, FAST_PHASES, JUMPS, OUTLYING_DIFFUSION)
"""Those that a missing log transform can produce."""

QBD_CITATION = "Nigus, Holland and O'Reilly 2025"


class Description(NamedTuple):
    hypothesis: Hypothesis
    definition: str
    """It completes "the trait ..."."""
    source: str | None = None
    """The authors and the year to cite. None for a user's own model."""

    def with_bounds(self) -> Description:
        return self._replace(definition=f"{self.definition}, between two reflecting bounds")


BM_DESCRIPTION = Description(DIFFUSION, "diffuses at a constant rate, by Brownian motion", "Felsenstein 1985")
OU_DESCRIPTION = Description(
    SINGLE_OPTIMUM, "is attracted towards one optimum, by an Ornstein–Uhlenbeck process", "Hansen 1997"
)
TREND_DESCRIPTION = Description(TREND, "diffuses with a constant trend", "Pagel 1997")
