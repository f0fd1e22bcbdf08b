"""Levels that look like missing values, or like one another. The log-likelihood is from a dense covariance matrix."""

import pytest

from dendropy_qbd import QBDTraitModel, QBDWarning, load_result, read_traits, regress

from ..small_tables import TREE, load_table

SPELLINGS = [("-", "+", "++"), ("NA", "SA", "EU"), ("AA", "Aa", "aa"), ("C3/C4", "C3", "C4"), ("?", "-999", "a b")]


def relabel_levels(levels):
    table = load_table("level-read-as-missing")
    return table.assign(score=table["score"].map(dict(zip(SPELLINGS[0], levels, strict=True))))


@pytest.mark.parametrize("levels", SPELLINGS)
def test_categorical_levels_are_preserved(levels, tmp_path):
    table = relabel_levels(levels).astype({"score": "category"})
    regress(TREE, "y ~ score", table, "BM").save(tmp_path / "fit.json")
    fit = load_result(tmp_path / "fit.json")
    assert (fit.n, round(fit.log_likelihood, 2)) == (30, 24.11)
    assert fit.predict({"score": levels})["mean"].nunique() == 3

    def compute_log_likelihood(phases):
        model = QBDTraitModel(TREE, table["y"], "HiddenRates", phases=phases, levels="exact")
        return model.log_likelihood(dict.fromkeys(model.parameter_names, 0.5))

    assert compute_log_likelihood(table["score"]) == pytest.approx(
        compute_log_likelihood(relabel_levels("abc")["score"])
    )


@pytest.mark.parametrize("levels", SPELLINGS[:2])
def test_missing_code_warns_unless_missing_is_set(levels, tmp_path):
    table, path = relabel_levels(levels), tmp_path / "table.csv"
    table.to_csv(path)
    for data in (table, path):
        with pytest.warns(QBDWarning, match=r"taken as missing \(10 value.*missing='none'"):
            assert regress(TREE, "y ~ score", data, "BM").n == 20
        assert regress(TREE, "y ~ score", data, "BM", missing=levels[0]).n == 20
        assert round(regress(TREE, "y ~ score", data, "BM", missing="none").log_likelihood, 2) == 24.11
    assert regress(TREE, "y ~ score", read_traits(path, missing="none"), "BM").n == 30
    with pytest.warns(QBDWarning, match="taken as missing"):
        dropped = QBDTraitModel(TREE, table["y"], "HiddenRates", phases=table["score"])
    retained = QBDTraitModel(TREE, table["y"], "HiddenRates", phases=table["score"], missing="none")
    assert len(retained.parameter_names) > len(dropped.parameter_names)


def test_ordinary_na_in_a_file_emits_no_warning(tmp_path):
    relabel_levels(("NA", "seed", "fruit")).to_csv(tmp_path / "table.csv")
    assert regress(TREE, "y ~ score", tmp_path / "table.csv", "BM").n == 20


def test_folded_spellings_get_a_warning():
    with pytest.warns(QBDWarning, match="'AA', 'Aa' as .*Categorical"):
        assert len(regress(TREE, "y ~ score", relabel_levels(("AA", "Aa", "b")), "BM").coefficients) == 2
