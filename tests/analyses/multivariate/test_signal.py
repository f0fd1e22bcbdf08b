"""Blomberg's K and Pagel's lambda."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

from dendropy_qbd import GaussianTraitModel, QBDError, datasets, phylogenetic_signal
from dendropy_qbd.cli import main

from ...support import generate_random_newick, load_real_data, parse_newick, read_reference
from .phytools import CASES, load_phytools_case

SIX_TIP_NEWICK = "(((a:1,b:1):1,c:2):1,((d:0.5,e:1.5):1,f:0.7):0.5);"
VALUES = pd.Series([1.0, 1.4, 3.0, 2.5, 4.1, 3.3], [*"abcdef"], name="size")


def compute_dense_covariance(tree, labels):
    paths = {tip.taxon.label: {tip, *tip.ancestor_iter()} - {tree.seed_node} for tip in tree.leaf_node_iter()}
    return np.array([[sum(node.edge.length for node in paths[a] & paths[b]) for a in labels] for b in labels])


def compute_dense_k(covariance, values):
    inverse, tip_count = np.linalg.inv(covariance), len(values)
    residuals = values - (inverse @ values).sum() / inverse.sum()
    return (
        residuals
        @ residuals
        / (residuals @ inverse @ residuals)
        / ((np.trace(covariance) - tip_count / inverse.sum()) / (tip_count - 1))
    )


@pytest.mark.parametrize("case", CASES)
def test_signal_matches_phylosig(case):
    tree, traits = load_phytools_case(case)
    expected = read_reference("phytools/signal").query("case == @case").set_index("trait")
    actual = phylogenetic_signal(tree, traits[expected.index])
    assert actual["n"].tolist() == traits[expected.index].count().tolist()
    np.testing.assert_allclose(actual["K"], expected["K"], rtol=1e-6)
    sampling_error = np.sqrt(expected["K_p_value"] * (1 - expected["K_p_value"]) * (1 / 1000 + 1 / 5000))
    assert (abs(actual["K_p_value"] - expected["K_p_value"]) < 4 * sampling_error + 0.002).all()
    # On an ultrametric tree phytools allows lambda above 1. In case 6 it stops at the lower of two local maxima.
    is_inside = (expected["lambda"] < 1) & (expected["gain"] > expected["gain_at_1"])
    np.testing.assert_allclose(actual["lambda"], expected["lambda"].where(is_inside, 1.0), atol=1e-3)
    gain = expected["gain"].where(is_inside, expected["gain_at_1"]).clip(lower=0)
    np.testing.assert_allclose(actual["lambda_p_value"], chi2.sf(2 * gain, 1), rtol=1e-3)


def test_the_shorebirds_agree_with_phylosig():
    """The values are those of phytools 1.5-1."""
    tree, table = load_real_data("shorebirds")
    actual = phylogenetic_signal(tree, table[["male_mass", "female_mass", "egg_mass"]], transform="log")
    np.testing.assert_allclose(actual["K"], [1.16551, 1.19595, 1.07114], atol=1e-5)
    np.testing.assert_allclose(actual["lambda"], 0.9999, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_k_is_that_of_a_dense_matrix(seed):
    rng = np.random.default_rng(seed)
    tree = parse_newick(generate_random_newick(rng, 20, zero_probability=0.3))
    values = pd.Series(rng.normal(size=20), [f"t{tip}" for tip in range(20)]).sample(14, random_state=seed)
    expected = compute_dense_k(compute_dense_covariance(tree, values.index), values.to_numpy())
    assert phylogenetic_signal(tree, values, permutations=1)["K"].item() == pytest.approx(expected, rel=1e-10)


def test_the_p_value_of_k_nears_that_of_all_permutations():
    covariance = compute_dense_covariance(parse_newick(SIX_TIP_NEWICK), VALUES.index)
    all_k = np.array([compute_dense_k(covariance, np.array(order)) for order in itertools.permutations(VALUES)])
    actual = phylogenetic_signal(parse_newick(SIX_TIP_NEWICK), VALUES, permutations=50_000)["K_p_value"].item()
    assert actual == pytest.approx(np.mean(all_k > all_k[0] - 1e-9), rel=0.1)


def test_lambda_is_that_of_the_model():
    tree, traits = datasets.load("mammals")
    fit = GaussianTraitModel(tree, traits["home_range"], "Lambda", transform="log").fit()
    actual = phylogenetic_signal(tree, traits, transform={"home_range": "log"})
    assert actual.loc["home_range", "lambda"] == pytest.approx(fit.params["lambda"], abs=1e-4)


def test_only_the_seed_changes_a_result():
    alone = phylogenetic_signal(parse_newick(SIX_TIP_NEWICK), VALUES)
    with_other_trait = phylogenetic_signal(
        parse_newick(SIX_TIP_NEWICK), pd.DataFrame({"other": VALUES**2, "size": 1e9 + 1e6 * VALUES})
    )
    pd.testing.assert_frame_equal(with_other_trait.loc[["size"]], alone, atol=1e-5)
    assert (
        phylogenetic_signal(parse_newick(SIX_TIP_NEWICK), VALUES, rng=1)["K_p_value"].item()
        != alone["K_p_value"].item()
    )


def test_missing_code_is_dropped_and_coincident_tip_counts_once():
    expected = phylogenetic_signal(parse_newick(SIX_TIP_NEWICK), VALUES)
    tree = parse_newick(SIX_TIP_NEWICK.replace("c:2", "(c:0,twin:0,unknown:1):2"))
    values = pd.concat([VALUES, pd.Series({"twin": VALUES["c"], "unknown": -1.0}, name="size")])
    pd.testing.assert_frame_equal(phylogenetic_signal(tree, values, missing=[-1]), expected)


@pytest.mark.parametrize(
    ("tree", "values", "options", "message"),
    [
        (
            SIX_TIP_NEWICK.replace("a:1,b:1", "a:0,b:0"),
            VALUES,
            {},
            "'a' and 'b' are at zero distance.*'size'.*a length",
        ),
        ("(a:0,(b:1,c:1,(d:1,e:1,f:1):1):1);", VALUES, {}, "'a' is the ancestor of all"),
        ("(a:1,b:1,(c:1,d:1,e:1,f:2):0);", VALUES, {}, "No two of the species"),
        (SIX_TIP_NEWICK, VALUES[:2], {}, "'size' has 2 value"),
        (SIX_TIP_NEWICK, VALUES * 0, {}, "'size' is constant"),
        (SIX_TIP_NEWICK, VALUES - 1, {"transform": "log"}, "'a'.*log"),
        (SIX_TIP_NEWICK, VALUES, {"permutations": 0}, "permutations must be"),
    ],
)
def test_untestable_input_is_rejected_by_name(tree, values, options, message):
    with pytest.raises(QBDError, match=message):
        phylogenetic_signal(parse_newick(tree), values, **options)


def test_the_command_prints_and_writes_the_table(tmp_path, capsys):
    flags = ["--columns", "home_range", "--transform", "log", "--permutations", "99", "--seed", "3"]
    assert main(["signal", "--example", "mammals", *flags, "--out", str(tmp_path)]) == 0
    tree, traits = datasets.load("mammals")
    expected = phylogenetic_signal(tree, traits["home_range"], transform="log", permutations=99, rng=3)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "signal.csv", index_col="trait"), expected)
    assert f"{expected['lambda'].item():.3f}" in capsys.readouterr().out
