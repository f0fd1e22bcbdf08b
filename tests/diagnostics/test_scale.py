import html

import numpy as np
import pytest

from dendropy_qbd import GaussianTraitModel, compare, datasets, simulate
from dendropy_qbd.data.study import create_study
from dendropy_qbd.diagnostics.scale import create_scale_note


@pytest.fixture(scope="module")
def masses():
    return datasets.load("mammals").traits["body_mass"]


def test_the_gain_includes_the_jacobian_and_so_has_no_units(mammals, masses):
    linear, log_fit = (
        GaussianTraitModel(mammals, masses, "BM+noise", transform=transform).fit() for transform in (None, "log")
    )
    gain = log_fit.log_likelihood - np.log(masses).sum() - linear.log_likelihood
    for unit in (1, 1000):
        assert create_scale_note(create_study(mammals, unit * masses)).values["gain"] == pytest.approx(gain, abs=1e-3)


@pytest.mark.parametrize("outlier_count", [0, 1, 2])
def test_brownian_motion_with_outliers_has_no_scale_note(mammals, outlier_count):
    for seed in range(5):
        trait = 10 + simulate(mammals, "BM", [0.015], root=0.0, rng=seed).tips
        trait.iloc[seed : seed + outlier_count] *= 10
        assert create_scale_note(create_study(mammals, trait)) is None


def test_logarithms_are_not_advised_where_they_are_taken_or_cannot_be(mammals, masses):
    assert create_scale_note(create_study(mammals, masses, transform="log10")) is None
    assert create_scale_note(create_study(mammals, masses - masses.min())) is None


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("tree_count", [None, 2])
def test_a_comparison_has_one_scale_note_before_its_verdict(mammals, masses, tree_count, tmp_path):
    comparison = compare(
        [mammals] * tree_count if tree_count else mammals, masses, ["BM", "White"], levels="exact", n_jobs=1
    )
    note = comparison.notes[0]
    assert note.kind == "better_as_logs"
    comparison.report(tmp_path / "report.html")
    for text in (" ".join(comparison.summary().split()), html.unescape((tmp_path / "report.html").read_text())):
        assert text.count(note) == 1
        assert text.index(note) < text.index(comparison.verdict.sentence[:25])


def test_a_fit_summary_has_the_scale_note(mammals, masses):
    summary = GaussianTraitModel(mammals, masses).fit().summary()
    assert create_scale_note(create_study(mammals, masses)) in " ".join(summary.split())
