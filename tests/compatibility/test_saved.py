"""Files saved by any release load completely. Never edit a saved file or its expected values to make a test pass."""

import json

import numpy as np
import pytest

from dendropy_qbd import load_result
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.inference.fit import get_fit

from .release_results import EXPECTED_VALUES_PATH, SAVED_DIRECTORY, OwnRates, compute_derived_values

MULTIVARIATE_FILES = set(SAVED_DIRECTORY.glob("*-multivariate-*"))  # Tested in analyses/multivariate.
FILES = sorted(
    {
        *SAVED_DIRECTORY.iterdir(),
        *SAVED_DIRECTORY.parent.glob("result_v*.json"),
        *SAVED_DIRECTORY.parent.glob("regression_v*.json"),
    }
    - MULTIVARIATE_FILES
)
EXPECTED_VALUES = {
    line.pop("file"): line for line in map(json.loads, EXPECTED_VALUES_PATH.read_text(encoding="utf-8").splitlines())
}
# The ancestors of these releases left out the error of the optima, as CHANGELOG.md says.
WIDER_ROOT_FILES = ("3f77dff-gaussian-stationary",)


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def check_fit(result, saved, tree):
    assert result.params.to_dict() == saved["params"]
    assert result.log_likelihood == saved["fit"]["log_likelihood"]
    assert result.converged == saved["fit"]["converged"]
    assert (list(result.at_limit), list(result.flat)) == (saved["fit"]["at_limit"], saved["fit"]["flat"])
    assert len(result.starts) == len(saved["fit"]["starts"])
    states = result.ancestral_states()
    assert len(states) == len(tree["parent"])
    assert np.isfinite(states[["mean", "sd"]].to_numpy()).all()
    fit = get_fit(result)  # The recomputed likelihood verifies the restored model and data.
    recomputed = fit.problem.refine_resolution(fit.values).compute_log_likelihood(fit.values)
    assert recomputed == pytest.approx(result.log_likelihood, abs=1e-5)


def check_result(result, saved):
    check_fit(result, saved, saved["tree"])
    assert result.n == len(saved["trait"]["values"])
    assert set(saved["fit"]["notes"]) <= set(result.notes)


def check_regression(result, saved):
    trees = saved["trees"]
    fit_entries = [tree["lines"][result.name] for tree in trees]
    assert result.formula == saved["formula"]
    assert set(result.table.index) == set(trees[0]["lines"])
    pooled = np.mean([entry["coefficients"] for entry in fit_entries], axis=0)
    assert result.coefficients["estimate"].to_numpy() == pytest.approx(pooled, rel=1e-12)
    assert len(result.terms) > 0
    if saved.get("family"):  # Its residuals have no ancestral states.
        fit = get_state(result).best.tree_fits[0].fit
        assert get_state(result).design.family == saved["family"]
        assert fit.problem.compute_log_likelihood(fit.values) == pytest.approx(
            fit_entries[0]["fit"]["log_likelihood"], abs=1e-4
        )
    elif len(trees) == 1:
        check_fit(result.residual_fit, fit_entries[0], trees[0]["tree"])


def check_derived_values(actual, path):
    for key, expected in EXPECTED_VALUES.get(path.name, {}).items():
        if key == "name" and expected == OwnRates.__name__:  # A file has no code, so the parent class is loaded.
            assert (actual[key], load_result(path, model=OwnRates()).name) == ("HiddenRates", expected)
        elif key in ("name", "terms"):
            assert actual[key] == expected
        elif key == "root" and path.stem in WIDER_ROOT_FILES:
            assert actual[key][1] > expected[1]
        else:
            assert actual[key] == pytest.approx(expected, rel=1e-4), key


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_saved_file_loads_and_round_trips(path, tmp_path):
    saved, result = read_json(path), load_result(path)
    check = check_regression if "formula" in saved else check_result
    check(result, saved)
    assert result.name in result.summary()
    actual = compute_derived_values(result)
    check_derived_values(actual, path)

    result.save(tmp_path / "again.json")
    reloaded = load_result(tmp_path / "again.json")
    assert read_json(tmp_path / "again.json")["format_version"] == (3 if "formula" in saved else 5)
    assert reloaded.summary() == result.summary()
    assert compute_derived_values(reloaded) == actual


def test_fixtures_exist_for_every_released_format():
    assert set(EXPECTED_VALUES) <= {path.name for path in (*FILES, *MULTIVARIATE_FILES)}
    formats = {(saved["format"].split()[-1], saved["format_version"]) for saved in map(read_json, FILES)}
    assert formats >= {("result", 1), ("result", 2), ("result", 3), ("result", 4), ("regression", 1), ("regression", 2)}


@pytest.mark.parametrize("name", ["BM", "OU"])
def test_format_1_gaussian_result_accepts_model_argument(name):
    assert load_result(SAVED_DIRECTORY / f"3f77dff-gaussian-{name}.json", model=name).name == name


def list_key_paths(entry, prefix=""):
    """List the paths of all keys in nested JSON objects, without list indices."""
    if isinstance(entry, list):
        return {path for item in entry for path in list_key_paths(item, prefix)}
    if not isinstance(entry, dict):
        return set()
    return {path for key, item in entry.items() for path in {prefix + key, *list_key_paths(item, f"{prefix}{key}.")}}


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("painted-OUM", {"trait.switching"}),
        ("driven-Correlated", {"trait.switching", "driver.trait.switching"}),
        ("regression-BM", {"reading.legacy_factors", "trees.lines.BM.trait.switching"}),
        ("multivariate-predictors", set()),
    ],
)
def test_saved_keys_are_those_of_the_last_release_and_the_documented_additions(name, added, tmp_path):
    path = SAVED_DIRECTORY / f"3ddfd0a-{name}.json"
    load_result(path).save(tmp_path / "again.json")
    assert list_key_paths(read_json(tmp_path / "again.json")) == list_key_paths(read_json(path)) | added
