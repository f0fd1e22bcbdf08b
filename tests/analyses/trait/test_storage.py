import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from dendropy_qbd import (
    FileError,
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    __version__,
    load_result,
    models,
    plot,
)
from dendropy_qbd.inference.fit import get_fit
from dendropy_qbd.likelihood.base.marginals import STATISTICS

from ...io.test_export import build_edge_case_result, serialize_result
from ...support import DATA, EDGE_CASE_TREES, LOG_MASS, VALUES, parse_newick

WALK = models.Custom(lambda up, down: ([[up]], [[down]], [[0]]), name="walk")
RESULT_FACTORIES = {
    "fit": lambda tree: QBDTraitModel(tree, "body_mass", "HiddenRates", levels=31, **LOG_MASS).fit(rng=7),
    "exact": lambda tree: GaussianTraitModel(tree, "home_range", "OU", transform="log", se="estimate").fit(),
    "own model": lambda tree: QBDTraitModel(tree, "body_mass", WALK, transform="log", bounds="observed").fit(),
    "awkward": lambda _: build_edge_case_result(),
    "every option": lambda _: QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]),
        VALUES | {"b": (0.4, 0.5)},
        "HiddenOptima(free)",
        levels=9,
        se=0.1,
        stem=1,
        phases={"a": "x", "b": {"x", "y"}},
        node_values={("c", "d"): 0.7},
        root=np.arange(18),
    ).evaluate([0.1, 1, 0.2, 0.8, 1, 2]),
    "independent": lambda _: QBDTraitModel(
        parse_newick(EDGE_CASE_TREES["fossils"]), VALUES, "BoundedBM", phases={"a": "x", "b": "y"}, root=(0.2, 0.4)
    ).evaluate([0.1, 1]),
}


@pytest.mark.parametrize("kind", RESULT_FACTORIES)
def test_a_loaded_result_is_the_same_result(mammals, tmp_path, kind):
    result = RESULT_FACTORIES[kind](mammals)
    result.save(tmp_path / "first.json")
    loaded = load_result(tmp_path / "first.json")
    assert loaded.summary() == result.summary()
    assert_frame_equal(loaded.starts, result.starts)
    assert_frame_equal(loaded.ancestral_states().drop(columns="node"), result.ancestral_states().drop(columns="node"))
    assert serialize_result(loaded).count("[&") == serialize_result(result).count("[&")
    loaded.save(tmp_path / "second.json")
    assert load_result(tmp_path / "second.json").summary() == result.summary()
    assert loaded.annotate(result.tree) is result.tree
    assert plot.ancestral_tree(loaded).collections


def test_the_file_records_options_seed_and_version(mammals, tmp_path):
    RESULT_FACTORIES["fit"](mammals).save(tmp_path / "fit.json")
    content = json.loads((tmp_path / "fit.json").read_text())
    assert (content["package_version"], content["search"]["seed"], content["options"]["levels"]) == (__version__, 7, 31)


def test_a_users_model_must_be_given_again_for_new_parameters(mammals, tmp_path):
    result = RESULT_FACTORIES["own model"](mammals)
    result.save(path := tmp_path / "fit.json")
    with pytest.raises(ModelError, match="model=your_model"):
        load_result(path).standard_errors()
    assert load_result(path, model=WALK).standard_errors().equals(result.standard_errors())
    with pytest.raises(ModelError, match="does not give the likelihood"):
        load_result(path, model=models.Custom(lambda up, down: ([[2 * up]], [[down]], [[0]])))


@pytest.mark.parametrize("name", ["result_v1", "result_v1_own_model"])
def test_version_1_files_load_completely(name):
    result, saved = load_result(DATA / f"{name}.json"), json.loads((DATA / f"{name}.json").read_text())
    assert result.params.to_dict() == saved["params"]
    assert len(result.starts) == len(saved["fit"]["starts"]) > 0
    # The stored tree, data and options reproduce the stored likelihood.
    assert np.log(result.root_likelihoods().to_numpy().mean()) == pytest.approx(result.log_probability, abs=1e-9)
    assert result.tree.leaf_nodes()[0].annotations.get_value("home_range") == 115.6


@pytest.mark.parametrize(("name", "median"), [("result_v2_exact", 13.7998), ("result_v2_painted", 11.3992)])
def test_version_2_files_load_completely(name, median):
    result, saved = load_result(DATA / f"{name}.json"), json.loads((DATA / f"{name}.json").read_text())
    assert saved["format_version"] == 2
    assert result.params.to_dict() == saved["params"]
    fit = get_fit(result)
    recomputed = fit.problem.refine_resolution(fit.values).compute_log_likelihood(fit.values)
    assert recomputed == pytest.approx(saved["fit"]["log_likelihood"], abs=1e-4)
    # The medians were recorded with the optima taken as known.
    statistics = fit.problem.compute_marginals(fit.values, fixed=fit.problem.names).compute_statistics(np.exp)
    node = result.ancestor("U. arctos", "C. lupus").name
    assert statistics[node, STATISTICS.index("median")] == pytest.approx(median, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not a whole JSON file"),
        (lambda text: text.replace("115.6", "115.7"), "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade"),
        (lambda _: "[1, 2]", "not a saved result"),
    ],
)
def test_a_damaged_or_newer_file(tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(change((DATA / "result_v1.json").read_text()))
    with pytest.raises(FileError, match=message):
        load_result(path)


def test_reformatting_is_not_damage(tmp_path):
    content = json.loads((DATA / "result_v1.json").read_text())
    (path := tmp_path / "fit.json").write_text(json.dumps(content, indent=4, sort_keys=True), encoding="utf-16")
    assert load_result(path).params.equals(load_result(DATA / "result_v1.json").params)
