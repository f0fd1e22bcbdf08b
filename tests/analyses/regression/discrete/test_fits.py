"""Binary and count responses, from `regress` to the tests between formulas and the saved file."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dendropy_qbd import ModelError, compare_formulas, datasets, likelihood_ratio_test, load_result, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.cli import main
from dendropy_qbd.io.storage import encode_with_checksum

from ....support import LARGE_DATA_DIRECTORY, filter_notes, get_dataset_paths, load_real_data, parse_newick

TREE, TRAITS = datasets.load("mammals")
TABLE = TRAITS.assign(wide=TRAITS["home_range"] > 5, squares=np.ceil(TRAITS["home_range"]))
RESPONSES = {"binary": "wide", "count": "squares"}
NO_SIGNAL = {"binary": {"lambda": 0}, "count": {"sigma2": 0, "se": 0}}
EXPECTED = LARGE_DATA_DIRECTORY.parent / "expected" / "discrete_responses.csv"
each_family = pytest.mark.parametrize("family", RESPONSES)


def fit_family(family, rhs="log(body_mass)", trees=TREE, **options):
    return regress(trees, f"{RESPONSES[family]} ~ {rhs}", TABLE, family=family, **options)


@pytest.mark.long
@pytest.mark.parametrize("index", range(5))
def test_real_traits_have_the_maximum_that_characteristic_functions_give(index):
    if not EXPECTED.exists():
        pytest.skip("the data are not distributed with the project")
    row = pd.read_csv(EXPECTED, keep_default_na=False).iloc[index]
    params = {name: float(value) for name, value in (item.split("=") for item in row["params"].split())}
    tree, table = load_real_data(row["dataset"])
    fixed = {name: params[name] for name in row["fixed"].split()}
    fit = regress(tree, row["formula"], table, family=row["family"], fixed=fixed)
    assert (fit.n, fit.log_likelihood) == (row["n"], pytest.approx(row["log_likelihood"], abs=1e-3))
    errors = (fit.coefficients["estimate"] - np.array(row["coefficients"].split(), float)) / fit.coefficients["se"]
    assert_allclose(errors, 0, atol=0.02)


# From glm of R 4.2.2, with binomial("probit") and with poisson.
@pytest.mark.parametrize(
    ("family", "offset", "log_likelihood", "estimates", "errors"),
    [
        ("binary", "", -23.40918762, [-1.5500420906, 0.4982392121], [0.6272003164, 0.1479234066]),
        ("count", "+ offset(log(body_mass) / 2)", -1552.855665, [2.7557318734, -0.2603871333], [0.0710245, 0.0136814]),
    ],
)
def test_fit_without_signal_matches_glm(family, offset, log_likelihood, estimates, errors):
    fit = fit_family(family, f"log(body_mass) {offset}", fixed=NO_SIGNAL[family])
    assert (fit.k, fit.log_likelihood) == (2, pytest.approx(log_likelihood, abs=1e-3))
    assert_allclose((fit.coefficients["estimate"] - estimates) / errors, 0, atol=0.02)


def test_swapping_the_success_level_negates_the_coefficients():
    table = TABLE.assign(range=np.where(TABLE["wide"], "large", "small"))
    fit, mirrored = fit_family("binary"), regress(TREE, "range ~ log(body_mass)", table)
    assert mirrored.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert_allclose(mirrored.coefficients["estimate"], -fit.coefficients["estimate"], rtol=1e-3)


@pytest.mark.long
@each_family
def test_many_trees_are_pooled_and_saved(family, tmp_path):
    other = TREE.clone(1)
    for leaf in other.leaf_node_iter():
        leaf.edge.length += 20.0
    fit, tree_fits = fit_family(family, trees=[TREE, other]), [fit_family(family, trees=tree) for tree in (TREE, other)]
    assert_allclose(
        fit.coefficients["estimate"], np.mean([item.coefficients["estimate"] for item in tree_fits], axis=0)
    )
    fit.save(tmp_path / "fit.json")
    loaded = load_result(tmp_path / "fit.json")
    assert_allclose(loaded.coefficients, fit.coefficients, rtol=1e-6)
    assert loaded.summary() == fit.summary()


def test_a_file_with_no_family_is_continuous_though_its_response_is_logical(tmp_path):
    fit, path = regress(TREE, "wide ~ log(body_mass)", TABLE, "Lambda", family="continuous"), tmp_path / "fit.json"
    fit.save(path)
    content = json.loads(path.read_text(encoding="utf-8"))
    for key in ("family", "format", "format_version", "checksum"):
        del content[key]
    path.write_text(encode_with_checksum("dendropy-qbd regression", 2, content), encoding="utf-8")
    assert not get_state(load_result(path)).design.family
    assert load_result(path).summary() == fit.summary()


@each_family
def test_formulas_are_ranked_and_tested(family):
    null, full = fit_family(family, "1"), fit_family(family)
    table = compare_formulas(TREE, [null.formula, full.formula], TABLE, family=family)
    assert table["log_likelihood"].to_dict() == {item.formula: item.log_likelihood for item in (full, null)}
    test = likelihood_ratio_test(null, full, 9, rng=1, n_jobs=1)
    assert (test.df, test.p_value) == (1, 0.1)
    assert len(set(test.simulated.round(3))) == 9
    assert test.simulated.min() > -1e-3
    assert test.simulated.mean() < 3


@pytest.mark.long
def test_simulated_statistics_of_independent_counts_follow_chi_squared():
    null, full = (fit_family("count", rhs, fixed=NO_SIGNAL["count"]) for rhs in ("1", "log(body_mass)"))
    simulated = likelihood_ratio_test(null, full, n_jobs=1).simulated
    assert (len(simulated), simulated.mean()) == (99, pytest.approx(1, abs=3 * (2 / 99) ** 0.5))


def test_families_are_not_compared():
    with pytest.raises(ModelError, match=r"wide as binary, and another I.* as continuous"):
        compare_formulas(TREE, ["wide ~ 1", "I(wide * 2) ~ body_mass"], TABLE)
    with pytest.raises(ModelError, match="the same family"):
        likelihood_ratio_test(regress(TREE, "wide ~ 1", TABLE, "Lambda", family="gaussian"), fit_family("binary"))


@pytest.mark.parametrize(("clade_count", "expected_changes"), [(1, [1]), (5, [5]), (6, [])])
def test_few_origins_are_noted(clade_count, expected_changes):
    pairs = [f"((a{n}:1,b{n}:1):1,(c{n}:1,d{n}:1):1):1" for n in range(12)]
    taxa = [f"{letter}{n}" for n in range(12) for letter in "abcd"]
    is_success = [name[0] in "ab" and int(name[1:]) < clade_count for name in taxa]
    table = pd.DataFrame({"y": is_success, "x": np.random.default_rng(0).normal(size=48)}, taxa)
    fit = regress(parse_newick(f"({','.join(pairs)});"), "y ~ x", table)
    assert [note.values["changes"] for note in filter_notes(fit, "few_origins")] == expected_changes


@each_family
def test_the_command_writes_the_same_fit(family, tmp_path):
    TABLE.to_csv(tmp_path / "traits.csv")
    fit, flags = fit_family(family), ["--family", "poisson"] if family == "count" else []
    inputs = [get_dataset_paths("mammals")[0], "--traits", tmp_path / "traits.csv", "--formula", fit.formula]
    assert main(["regress", *map(str, inputs), *flags, "--figures", "none", "--out", str(tmp_path / "out")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out" / "coefficients.csv", index_col=0), fit.coefficients, rtol=1e-6)
    assert load_result(tmp_path / "out" / "result.json").name == fit.name
