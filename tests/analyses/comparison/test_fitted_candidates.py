import pytest

from dendropy_qbd import GaussianTraitModel, ModelError, Regimes, compare, load_result

from ...support import get_note

EXACT = {"levels": "exact", "transform": "log"}


@pytest.fixture
def release_result(mammals):
    """OU until 30, and then BM."""
    regimes = Regimes.from_ages(mammals, [30], names=["old", "young"])
    model = GaussianTraitModel(mammals, "home_range", "OUMA", regimes=regimes, transform="log")
    return model.fit(fixed={"alpha_young": 0})


def test_a_result_is_compared_without_refitting(mammals, release_result):
    comparison = compare(mammals, "home_range", ["BM", "BM+noise", release_result], **EXACT)
    assert comparison["OUMA"] is release_result
    assert comparison.table.loc["OUMA", ["k", "aicc"]].tolist() == [3, release_result.aicc]
    assert "a difference between the painted regimes" in comparison.verdict.weights
    assert len(comparison.notes) == 1


def test_a_mapping_names_the_models(mammals, release_result):
    comparison = compare(mammals, "home_range", {"null": "BM", "release": release_result}, **EXACT)
    assert set(comparison) == {"null", "release"}
    assert comparison.verdict.model in comparison
    assert comparison["null"].name == "BM"


def test_a_duplicate_name_is_qualified_by_fixed_parameters(mammals):
    constrained, free = (
        GaussianTraitModel(mammals, "home_range", "OU", transform="log").fit(fixed=f) for f in ({"alpha": 1}, {})
    )
    assert set(compare(mammals, "home_range", ["OU", constrained], **EXACT)) == {"OU", "OU[alpha=1]"}
    with pytest.raises(ModelError, match=r"Two models are called 'OU'.*mapping"):
        compare(mammals, "home_range", ["OU", free], **EXACT)


def test_a_loaded_result_moves_to_the_tree_of_the_comparison(mammals, release_result, tmp_path):
    release_result.save(tmp_path / "fit.json")
    comparison = compare(mammals, "home_range", ["BM", load_result(tmp_path / "fit.json")], **EXACT)
    assert comparison.best.name == "OUMA"
    assert comparison.ancestral_states()["node"][0] is mammals.seed_node


@pytest.mark.parametrize(
    ("trait", "options", "difference"),
    [
        ("body_mass", {}, "values"),
        ("home_range", {"transform": "log10"}, "transform"),
        ("home_range", {"se": 0.01}, "errors"),
    ],
)
def test_a_result_of_other_data_is_refused(mammals, release_result, trait, options, difference):
    with pytest.raises(ModelError, match=f"OUMA was not fitted to the data.*{difference}"):
        compare(mammals, trait, ["BM", release_result], **EXACT | options)


def test_another_root_has_a_note(mammals, release_result):
    comparison = compare(mammals, "home_range", ["BM", release_result], root="uniform", **EXACT)
    assert get_note(comparison, "other_root").values["row"] == "OUMA"
