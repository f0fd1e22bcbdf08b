"""Saved fits of several traits load completely. Never change a saved file to make a test pass."""

import json

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import Regimes, datasets, load_result, multivariate
from dendropy_qbd._utils.errors import FileError
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.optimize.multivariate.fitter import is_mixture

from ...compatibility.release_results import compute_derived_values
from ...compatibility.test_saved import MULTIVARIATE_FILES, check_derived_values


def test_a_loaded_fit_is_the_one_that_was_saved(tmp_path, monkeypatch):
    tree, traits = datasets.load("mammals")
    traits = traits.assign(group=np.resize(["a", "b", "c"], 49), third=np.random.default_rng(0).normal(size=49))
    traits.iloc[3, 0] = traits.iloc[9, 2] = np.nan
    regimes = Regimes.from_clades(tree, {"fast": ("U._maritimus", "C._lupus")}, background="slow")
    options = {"transform": {"body_mass": "log", "home_range": "log10"}, "se": {"third": 0.1}, "missing": [-99]}
    fit = multivariate(tree, traits, ["BM", "OUM", "BMS+noise", "Lambda"], on="group", regimes=regimes, **options)
    fit.save(tmp_path / "fit.json")
    # A later release may choose another verdict.
    monkeypatch.delattr("dendropy_qbd.selection.model_selection.ModelSelection.verdict")
    loaded = load_result(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert [(note.kind, note.values) for note in loaded.notes] == [(note.kind, note.values) for note in fit.notes] != []
    assert get_state(loaded).arguments == get_state(fit).arguments
    assert get_state(loaded).inputs.on.terms == get_state(fit).inputs.on.terms
    pd.testing.assert_frame_equal(loaded.table, fit.table)
    pd.testing.assert_frame_equal(*(result.ancestral_states().drop(columns="node") for result in (loaded, fit)))

    text = (tmp_path / "fit.json").read_text()
    (tmp_path / "fit.json").write_text(text.replace("log10", "log"))
    with pytest.raises(FileError, match="damaged"):
        load_result(tmp_path / "fit.json")


@pytest.mark.parametrize("path", sorted(MULTIVARIATE_FILES), ids=lambda path: path.stem)
def test_saved_file_loads_completely(path, tmp_path):
    saved, fit = json.loads(path.read_text(encoding="utf-8")), load_result(path)
    assert fit.name == saved["verdict"]["model"]
    check_derived_values(compute_derived_values(fit), path)
    assert set(fit.table.index) == {*(row["name"] for row in saved["rows"]), *saved["failures"]}
    for entry in saved["rows"]:  # The recomputed likelihood shows that the model and the data are those saved.
        model_fit = get_state(fit).fits[entry["name"]]
        recomputed = model_fit.problem.approximate_near(model_fit.params).compute_value_and_gradient(model_fit.params)[
            0
        ]
        assert recomputed == pytest.approx(
            entry["log_likelihood"], abs=0.1 if is_mixture(model_fit.problem.name) else 1e-6
        )
        assert model_fit.problem.get_shared_values(model_fit.params) == pytest.approx(entry["shared"])
    assert np.isfinite(fit.ancestral_states()[["mean", "sd"]].to_numpy()).all()
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text(encoding="utf-8"))["rows"] == saved["rows"]
