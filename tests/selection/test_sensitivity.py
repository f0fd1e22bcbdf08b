"""Sensitivity of a finding to a few outlying values."""

import html

import numpy as np
import pytest

from dendropy_qbd import compare
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.optimize.fitter import Fitter

from ..diagnostics.test_influence import generate_random_tree, simulate_brownian
from ..support import get_note, list_note_kinds

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")


@pytest.fixture
def clean_data():
    rng = np.random.default_rng(1)
    tree = generate_random_tree(60, rng)
    return tree, 0.3 * simulate_brownian(tree, rng)


@pytest.mark.usefixtures("no_figures")
def test_a_finding_caused_by_one_outlier_has_a_note(clean_data, tmp_path, monkeypatch):
    tree, values = clean_data
    values["t11"] += 4
    monkeypatch.setattr(
        "dendropy_qbd.analyses.comparison.compare.list_baselines", lambda *_, **__: []
    )  # BM+outliers would be named.
    model_names = ["BM", "OU", "HiddenRates", "BM+noise"]
    comparison, reduced = (compare(tree, trait, model_names, levels="exact") for trait in (values, values.drop("t11")))
    assert comparison.verdict.model != reduced.verdict.model
    note = get_note(comparison, "rests_on_few")
    assert (note.values["tips"], note.values["left"]) == (
        ("t11",),
        get_fit(reduced[reduced.verdict.model]).hypothesis.description,
    )
    assert note in " ".join(comparison.summary().split())
    comparison.report(tmp_path / "report.html")
    assert note in html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))


def test_a_robust_finding_only_names_the_outlier(clean_data):
    tree, values = clean_data
    values += np.random.default_rng(0).normal(0, 0.25, len(values))
    values["t11"] += 3
    comparison = compare(tree, values, ["BM", "BM+noise"], levels="exact")
    assert get_note(comparison, "out_of_line").values["tips"] == ("t11",)
    assert "rests_on_few" not in list_note_kinds(comparison)


def test_clean_data_are_not_refitted(clean_data, monkeypatch):
    comparison = compare(*clean_data, ["BM", "BM+noise", "OU"], levels="exact")
    monkeypatch.delattr(Fitter, "fit")
    assert not comparison.notes
