import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import Regimes, load_result, multivariate, simulate


@pytest.fixture
def traits(mammals):
    size, temperature = (simulate(mammals, "BM", [0.05], root=20.0, rng=seed).tips for seed in (7, 2))
    return pd.DataFrame({"size": np.exp(size - 17), "temperature": temperature})


@pytest.fixture(autouse=True)
def _use_fast_default_models(monkeypatch):
    monkeypatch.setattr(
        "dendropy_qbd.analyses.multivariate.fitting.get_default_models", lambda _: ["BM", "BM+outliers"]
    )


def get_selected_traits(fit):
    return [note.values["traits"] for note in fit.notes if note.kind == "trait_log_scales_selected"]


@pytest.mark.parametrize("has_missing_value", [False, True])
def test_only_the_skewed_trait_is_logged(mammals, traits, has_missing_value, tmp_path):
    if has_missing_value:
        traits.iloc[0, 1] = np.nan
    multivariate(mammals, traits, n_jobs=1).save(tmp_path / "fit.json")
    fit = load_result(tmp_path / "fit.json")
    assert get_selected_traits(fit) == [("size",)]
    assert "logarithms" in fit.summary().splitlines()[0]
    expected = multivariate(mammals, traits, transform={"size": "log"}, n_jobs=1)
    pd.testing.assert_frame_equal(fit.rate_matrix, expected.rate_matrix)


@pytest.mark.parametrize("options", [{"transform": "none"}, {"transform": {"size": "none"}}, {"model": "BM+outliers"}])
def test_an_explicit_choice_keeps_the_scale(mammals, traits, options):
    fit = multivariate(mammals, traits, n_jobs=1, **options)
    assert (fit.name, get_selected_traits(fit)) == ("BM+outliers", [])


def test_a_list_of_models_names_no_regimes_that_logarithms_explain(mammals, traits):
    regimes = Regimes.from_clades(mammals, {"carnivore": ("U._maritimus", "P._leo")}, background="other")
    log_size = simulate(mammals, "BM", [0.01], root=3.0, rng=0).tips
    log_size.iloc[:19] += 2  # The carnivores are larger, and so vary more on the raw scale.
    traits["size"] = np.exp(log_size)
    options = {"model": ["BM", "BMS"], "regimes": regimes, "n_jobs": 1}
    assert multivariate(mammals, traits, transform="none", **options).name == "BMS"
    verdict = multivariate(mammals, traits, **options).verdict
    assert (verdict.model, verdict.is_settled) == ("BM", False)
