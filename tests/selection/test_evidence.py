import math

import pytest

from dendropy_qbd.models.hypotheses import DIFFUSION, HIDDEN_REGIMES, JUMPS, OUTLYING_DIFFUSION
from dendropy_qbd.selection.evidence import Evidence, ModelScore


@pytest.mark.parametrize(
    ("simpler", "odds", "expected"),
    [(JUMPS, 4, JUMPS), (JUMPS, 6, HIDDEN_REGIMES), (OUTLYING_DIFFUSION, 14, OUTLYING_DIFFUSION)],
)
def test_regimes_need_lower_odds_against_jumps_than_against_outliers(simpler, odds, expected):
    model_scores = (
        ModelScore("plain", DIFFUSION, -20.0),
        ModelScore("simpler", simpler, 0.0),
        ModelScore("rich", HIDDEN_REGIMES, math.log(odds)),
    )
    assert Evidence(model_scores).unbeaten[0] == expected
