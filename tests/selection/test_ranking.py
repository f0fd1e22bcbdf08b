import math

import pytest

from dendropy_qbd.selection.ranking import Ranking, RankingEntry


def test_only_comparable_models_get_weight():
    ranking = Ranking(
        {
            "spike": RankingEntry(3, 20, 50.0, False, ["No optimum."], is_comparable=False),
            "broken": "No root.",
            "plain": RankingEntry(2, 20, -12.0, True, []),
            "rich": RankingEntry(3, 20, -10.0, True, ["No optimum."]),
        }
    )
    delta = (4 + 24 + 12 / 17) - (6 + 20 + 24 / 16)
    table = ranking.table
    assert list(table.index) == ["rich", "plain", "spike", "broken"]
    assert table["delta"].tolist() == pytest.approx([0, delta, math.nan, math.nan], nan_ok=True)
    best_weight = 1 / (1 + math.exp(-delta / 2))
    assert table["weight"].tolist() == pytest.approx([best_weight, 1 - best_weight, 0, math.nan], nan_ok=True)
    assert ranking.collect_notes(table.index) == ["rich and spike: No optimum.", "broken: No root."]
    lines = " ".join(ranking.describe_other_models(ranking.unranked))
    assert ("broken could not be fitted: No root." in lines, "No optimum." in lines) == (True, False)


def test_aic_is_used_if_any_model_has_undefined_aicc():
    ranking = Ranking({"plain": RankingEntry(2, 4, -5.0, True, []), "rich": RankingEntry(3, 4, -3.0, True, [])})
    assert (ranking.criterion_label, ranking.ranked, ranking.compute_delta("plain")) == ("AIC", ["rich", "plain"], 2)
