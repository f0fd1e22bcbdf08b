"""The detection and validation of binary and count responses."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import ModelError, QBDError, compare_formulas, regress
from dendropy_qbd._utils.state import get_state
from dendropy_qbd.analyses.regression.checks import require_separable_coincident_tips
from dendropy_qbd.analyses.regression.discrete import count_min_changes
from dendropy_qbd.data.formulas.design import Design
from dendropy_qbd.data.formulas.matching import convert_columns, parse_formula
from dendropy_qbd.data.formulas.separation import find_separated_rows
from dendropy_qbd.io.trees.adapters import wrap_tree

from ....support import generate_random_newick, get_note, list_note_kinds, parse_newick

SUCCESS = np.arange(30) % 4 == 1
COUNTS = np.arange(30) % 7


def build_design(text, table, family):
    formula = parse_formula(text, table)
    return Design(formula, convert_columns(formula, table, None), family)


@pytest.mark.parametrize(
    ("values", "success"),
    [
        (SUCCESS, "TRUE"),
        (np.where(SUCCESS, "TRUE", "FALSE"), "TRUE"),
        (np.where(SUCCESS, "yes", "no"), "yes"),
        (pd.Categorical(np.where(SUCCESS, "cave", "open"), ["open", "unseen", "cave"]), "cave"),
        (SUCCESS + 1, "2"),
        (SUCCESS * 1.0, "1"),
    ],
)
def test_success_level_is_detected(case, values, success):
    design = build_design("y ~ x", case[1].assign(y=values), "binary")
    assert (design.success, design.response.tolist()) == (success, SUCCESS.tolist())


@pytest.mark.parametrize(
    ("values", "family", "message"),
    [
        (np.full(30, True), None, "constant: it is TRUE for all 30"),
        (np.full(30, "no"), None, "constant: it is no for all 30"),
        (["no", "yes"] * 14 + ["yse", "no"], None, "has 3 values.*rarest is yse, as in 't28'.*y == 'yse'"),
        ([None] * 29 + ["yes"], None, "Fewer than two tips .* 'y' has 1"),
        (COUNTS, "binomial", r"has 7 values.*\(y > 0\)"),
        (COUNTS - 1, "count", "is -1 for 't0' .*cannot be negative"),
        (COUNTS / 2, "poisson", "is 0.5 for 't1' .*an integer.*offset"),
        (COUNTS * 0, "count", "constant: it is 0"),
        (COUNTS * 1e20, "count", "'t1'.*too large"),
        (np.where(SUCCESS, "yes", "no"), "count", "not one column of numbers"),
        (np.where(SUCCESS, "yes", "no"), "gaussian", "not one column of numbers"),
        (COUNTS, "gamma", "no family 'gamma'. Give 'binary'"),
    ],
)
def test_response_invalid_for_its_family_is_rejected(case, values, family, message):
    with pytest.raises(QBDError, match=message):
        regress(case[0], "y ~ x", case[1].assign(y=values), family=family)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("binary", {"model": "BM"}, "under Lambda, and not BM.*'lambda': 1"),
        ("count", {"model": ["BM+noise", "OU"]}, "and not OU.*'se': 0"),
        ("count", {"se": 0.1}, "Leave out se"),
        ("count", {"specimens": True}, "Sum the counts"),
        ("binary", {"stem": 1.0}, "Leave out stem"),
        ("binary", {"root": "stationary"}, "Leave out root"),
    ],
)
def test_continuous_only_options_are_rejected(case, family, options, message):
    with pytest.raises(ModelError, match=message):
        compare_formulas(case[0], ["y ~ 1", "y ~ x"], case[1].assign(y=SUCCESS * 1), family=family, **options)


@pytest.mark.parametrize(
    ("values", "options", "family"),
    [
        (SUCCESS, {"family": "continuous"}, "binary"),
        (SUCCESS * 1, {"family": "gaussian"}, "binary"),
        (COUNTS, {}, "count"),
    ],
)
def test_continuous_fit_of_discrete_response_names_the_family(case, values, options, family):
    fit = regress(case[0], "y ~ x", case[1].assign(y=values), "BM", **options)
    assert not get_state(fit).design.family
    assert f"{family}_response" in list_note_kinds(fit)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("(z > 0) ~ x + z + diet", "binary", "cut-off in z predicts .* all 30 tips.*perfect separation.*leave out z"),
        ("(z > log(x)) ~ log(x) + diet + z", "binary", r"cut-off in log\(x\) and z"),
        ("(yes & diet != 'b') ~ z + diet", "binary", "is FALSE in every tip whose diet is 'b' .'t1'.*quasi.*Merge"),
        ("(yes | diet == 'a') ~ diet + z", "binary", "is TRUE in every tip whose diet is 'a'"),
        ("(diet == 'c') ~ diet", "binary", "FALSE in every tip whose diet is 'a', 'b' and TRUE in .* 'c'"),
        ("I(n * (diet != 'a')) ~ z * diet", "count", "is 0 in every tip whose diet is 'a'"),
        ("I(n * (n == 6)) ~ n", "count", "cut-off in n predicts that .* is 0 exactly for 26 tip"),
    ],
)
def test_separation_names_its_cause(case, formula, family, message):
    with pytest.raises(ModelError, match=message):
        regress(case[0], formula, case[1].assign(yes=SUCCESS, n=COUNTS), family=family)


def test_separation_is_found_when_the_one_exception_is_left_out(case):
    table = case[1].assign(y=(case[1]["z"] > 0) | (case[1]["z"] == case[1]["z"].min()))
    with pytest.raises(ModelError, match="perfect separation"):
        build_design("y ~ z", table, "binary").select_rows((table["z"] > table["z"].min()).to_numpy())


@pytest.mark.parametrize("seed", range(60))
def test_separation_by_one_predictor_is_a_lack_of_overlap(seed):
    rng = np.random.default_rng(seed)
    x = np.append(rng.integers(0, 6, 6), [0, 5])
    is_success = np.append(x[:6] + rng.normal(0, 1.5, 6) > 2.5, [False, True])
    shift, unit = rng.choice([0, 2000]), 10.0 ** rng.integers(-9, 10)
    actual = find_separated_rows(np.column_stack([np.ones(8), (x + shift) * unit]), np.where(is_success, 1.0, -1.0))
    max_failure, min_success = x[~is_success].max(), x[is_success].min()
    expected = (
        (x != max_failure) | (max_failure < min_success) if max_failure <= min_success else np.zeros(8, dtype=bool)
    )
    assert actual.tolist() == expected.tolist()


def test_slight_overlap_with_an_extreme_value_is_not_separation():
    grams = np.array([2.0, 3.0, 4.0, 5.0, 6.0, 1e8])
    assert not find_separated_rows(np.column_stack([np.ones(6), grams]), np.array([-1.0, -1, 1, -1, 1, 1])).any()


def count_min_changes_by_enumeration(tree, nodes, states):
    free = np.setdiff1d(np.arange(len(tree)), nodes)
    histories = np.zeros((2 ** len(free), len(tree)))
    histories[:, nodes], histories[:, free] = states, list(product((0, 1), repeat=len(free)))
    return (histories[:, 1:] != histories[:, tree.parent[1:]]).sum(axis=1).min()


@pytest.mark.parametrize("seed", range(20))
def test_min_changes_match_enumeration(seed):
    rng = np.random.default_rng(seed)
    tree = wrap_tree(parse_newick(generate_random_newick(rng, 9))).to_flat_tree()
    nodes = np.append(rng.permutation(np.flatnonzero(tree.is_tip))[:7], np.flatnonzero(~tree.is_tip)[-1:])
    states = rng.integers(0, 2, len(nodes)).astype(float)
    assert count_min_changes(tree, nodes, states) == count_min_changes_by_enumeration(tree, nodes, states)


@pytest.mark.parametrize(("length", "changes"), [(0, 2), (1, 1)])
def test_zero_length_branch_does_not_merge_origins(length, changes):
    tree = wrap_tree(parse_newick(f"((a:1,b:1):{length},c:1,d:1,e:1);")).to_flat_tree()
    assert count_min_changes(tree, np.flatnonzero(tree.is_tip), np.array([1.0, 1, 0, 0, 0])) == changes


def test_r_squared_of_counts_includes_poisson_variance(case):
    fit = regress(case[0], "y ~ x", case[1].assign(y=3 + SUCCESS), family="count")
    explained = np.var(fit.coefficients["estimate"]["x"] * case[1]["x"])
    assert fit.r_squared == pytest.approx(explained / (explained + np.log1p(1 / np.mean(3 + SUCCESS))), rel=1e-3)
    assert fit.r_squared < 0.1


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_inseparable_coincident_tips_are_rejected_with_lambda_at_one(formula):
    tree = parse_newick("(((a:0,b:0):1,(c:0,d:0):1):1,((e:1,f:1):0.5,g:1.5):0.5);")
    table = pd.DataFrame({"y": [1, 0, 0, 1, 1, 0, 1], "x": [2, 1, 4, 3, 5, 6, 7]}, list("abcdefg"))
    with pytest.raises(ModelError, match=r"zero distance.*'a', 'b'.*Leave lambda free"):
        regress(tree, formula, table, family="binary", fixed={"lambda": 1})
    assert np.isfinite(regress(tree, formula, table, family="binary").log_likelihood)


def test_coincident_tips_must_be_jointly_separable():
    table = pd.DataFrame({"y": [1, 0, 0, 1, 1, 0], "x": [2, 1, 4, 3, 5, 6]}, list("abcdef"))
    design = build_design("y ~ x", table, "binary")
    require_separable_coincident_tips(design, np.array([0, 0, 1, 2, 3, 4]))
    require_separable_coincident_tips(design, np.array([0, 1, 2, 2, 3, 3]))
    with pytest.raises(ModelError, match="no coefficients separate them all"):
        require_separable_coincident_tips(design, np.array([0, 0, 1, 1, 2, 3]))


def test_coarse_integration_note_suits_the_response(case, monkeypatch):
    monkeypatch.setattr("dendropy_qbd.likelihood.latent._NOTE_THRESHOLD", 0.0)
    fit = regress(case[0], "y ~ x", case[1].assign(y=SUCCESS))
    summary = " ".join(fit.summary().split())
    assert get_note(fit, "coarse_sum") in summary
    assert "regimes" not in summary
