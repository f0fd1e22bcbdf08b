import gc
import io
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr

from dendropy_qbd import (
    GaussianTraitModel,
    ModelError,
    QBDTraitModel,
    QBDWarning,
    Regimes,
    TreeError,
    compare,
    datasets,
    fit_tree_sample,
    fit_trees,
)
from dendropy_qbd.inference.fit import get_fit

from ...support import parse_newick

TRAIT = {"a": 1.0, "b": 2.5, "c": 4.0, "d": 9.0, "e": 6.0}
TREES = [
    "(((a:1,b:1):1,c:2):1,(d:2,e:2):1);",
    "((e:1,d:1):3,(c:3,(b:0.2,a:0.2):2.8):1);",
    "(((a:1,c:1):1,b:2):2,(d:3,e:3):1);",
]
COLUMNS = ["mean", "sd", "median", "lower", "upper"]


def summarize_naive_mixture(means, sds, weights):
    means, sds, weights = np.array(means), np.array(sds), np.array(weights) / np.sum(weights)

    def compute_quantile(probability):
        return brentq(lambda x: weights @ ndtr((x - means) / sds) - probability, -1e3, 1e3)

    lower_tail = minimize_scalar(
        lambda p: compute_quantile(p + 0.95) - compute_quantile(p), bounds=(0, 0.05), method="bounded"
    ).x
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    return [mean, sd, compute_quantile(0.5), compute_quantile(lower_tail), compute_quantile(lower_tail + 0.95)]


def check_mixture(row, components, weights):
    expected = summarize_naive_mixture(
        [component["mean"] for component in components], [component["sd"] for component in components], weights
    )
    assert row[COLUMNS[:2]].tolist() == pytest.approx(expected[:2], rel=1e-9)
    assert row[COLUMNS[2:]].tolist() == pytest.approx(expected[2:], abs=0.02 * expected[1])


def test_averaged_ancestors_are_the_mixture_of_the_models():
    tree = datasets.load("mammals").tree
    comparison = compare(tree, "home_range", ["BM", "OU"], levels="exact", transform="log", root="ml")
    averaged, untransformed = comparison.ancestral_states(transformed=True), comparison.ancestral_states()
    tables = [comparison[name].ancestral_states(transformed=True) for name in comparison]
    for node in averaged.index[~averaged["is_tip"]][::4]:
        check_mixture(averaged.loc[node], [table.loc[node] for table in tables], comparison.table["weight"])
    assert untransformed["upper"].to_numpy() == pytest.approx(np.exp(averaged["upper"]))
    means = [comparison[name].ancestral_states()["mean"] for name in comparison]
    assert untransformed["mean"].to_numpy() == pytest.approx(
        np.average(means, axis=0, weights=comparison.table["weight"])
    )
    tips = untransformed["is_tip"]
    pd.testing.assert_frame_equal(
        untransformed[tips], comparison.best.ancestral_states().loc[tips, untransformed.columns]
    )


def test_averaging_one_model_returns_its_ancestral_states():
    comparison = compare(parse_newick(TREES[0]), TRAIT, "BM", levels="exact")
    pd.testing.assert_frame_equal(comparison.ancestral_states(), comparison.best.ancestral_states())


def test_exact_quantiles_follow_a_posterior_far_narrower_than_a_level():
    tree = parse_newick("(((a:1e-6,b:1e-6):2,c:2):1,(d:2,e:2):1);")
    trait, probabilities = TRAIT | {"b": 1.001}, np.array([0.01, 0.3, 0.5, 0.975])
    options = {"levels": "exact", "root": 4.0}
    equal_rates = QBDTraitModel(tree, trait, "HiddenRates", **options).evaluate([2.0, 2.0, 0.3])
    normal = QBDTraitModel(tree, trait, "BM", **options).evaluate([2.0])
    error = get_fit(equal_rates).marginals.compute_quantiles(probabilities) - get_fit(
        normal
    ).marginals.compute_quantiles(probabilities)
    assert (np.abs(error).max(axis=1) <= 0.01 * normal.ancestral_states()["sd"] + 1e-12).all()


def test_the_middle_quantile_on_a_grid_is_the_median():
    result = QBDTraitModel(parse_newick(TREES[0]), TRAIT, "BoundedBM", se=0.3).evaluate([2.0])
    medians = get_fit(result).marginals.compute_quantiles(np.array([0.5]))[:, 0]
    assert medians == pytest.approx(result.ancestral_states()["median"].to_numpy())


def test_each_clade_is_pooled_over_the_trees_that_have_it():
    sample = fit_tree_sample(map(parse_newick, TREES), TRAIT, "BM", n_jobs=1)
    pd.testing.assert_frame_equal(sample.table, fit_trees(map(parse_newick, TREES), TRAIT, "BM", n_jobs=1))
    states, fits = sample.ancestral_states(), [GaussianTraitModel(parse_newick(text), TRAIT).fit() for text in TREES]
    assert states["support"].tolist() == [1, 1, 2 / 3, 1, 1, 1, 1, 1, 1]
    assert list(states.columns) == [*fits[0].ancestral_states().columns, "support"]
    assert states["node"].tolist() == list(sample.target.preorder_node_iter())
    check_mixture(states.loc[2], [fit.ancestor("a", "b") for fit in fits[:2]], [1, 1])
    check_mixture(states.loc[6], [fit.ancestor("d", "e") for fit in fits], [1, 1, 1])


@pytest.mark.long
def test_pooled_states_are_independent_of_n_jobs():
    serial, parallel = (
        fit_tree_sample(map(parse_newick, TREES), TRAIT, "BM", n_jobs=n_jobs).ancestral_states() for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(parallel[COLUMNS], serial[COLUMNS], check_exact=True)


@pytest.mark.long
def test_a_long_stream_is_not_kept_and_does_not_drift():
    lengths = np.random.default_rng(1).lognormal(size=(120, 3))
    texts = [f"(((a:{x},b:{y}):1,c:{z}):1,(d:2,e:2):1);" for x, y, z in lengths]
    references = []

    def iter_trees():
        for text in texts:
            tree = parse_newick(text)
            references.append(weakref.ref(tree))
            yield tree
        gc.collect()
        assert sum(tree() is not None for tree in references) < 5

    states = fit_tree_sample(iter_trees(), TRAIT, "BM", n_jobs=1).ancestral_states()
    components = [GaussianTraitModel(parse_newick(text), TRAIT).fit().ancestor("a", "b") for text in texts]
    check_mixture(states.loc[2], components, np.ones(len(components)))


def test_a_failed_tree_and_a_target_with_a_clade_that_no_tree_has():
    trees = [parse_newick(text) for text in ["((a,b),c,d,e);", *TREES]]
    with pytest.warns(QBDWarning, match="1 of 4 trees failed"):
        sample = fit_tree_sample(trees, TRAIT, "BM", target=parse_newick("((a:1,d:1):1,(b:1,c:1):1);"), n_jobs=1)
    states = sample.ancestral_states()
    assert states["support"].tolist() == [1, 0, 1, 1, 0, 1, 1]
    assert states["median"].isna().tolist() == (states["support"] == 0).tolist()
    root, unsupported, *_ = sample.annotate(prefix="x").preorder_node_iter()
    assert root.annotations.get_value("x_median") == states["median"][0]
    assert unsupported.annotations.values_as_dict() == {"x_support": 0}
    sample.write(file=(text := io.StringIO()), prefix="y")
    assert (text.getvalue().count("y_support="), text.getvalue().count("y_mean=")) == (7, 5)
    with pytest.raises(TreeError, match="any of the target's tips"):
        fit_tree_sample(trees[1:], TRAIT, "BM", target=parse_newick("(p:1,q:1);"), n_jobs=1)
    with pytest.raises(TreeError, match=r"target cannot be used.*no length"):
        fit_tree_sample(trees[1:], TRAIT, "BM", target=parse_newick("(a,b);"))


def test_maps_pool_their_regimes():
    tree = datasets.load("mammals").tree
    maps = [
        Regimes.from_clades(tree, {name: ("U._maritimus", "P._leo")}, background="rest")
        for name in ("hunter", "hunter", "other")
    ]
    states = fit_tree_sample(tree, "home_range", "BMS", regimes=maps, transform="log", n_jobs=1).ancestral_states()
    bear = states[states["label"].str.contains("maritimus", na=False)].iloc[0]
    assert (bear["phase"], bear["phase_hunter"], bear["phase_other"], bear["support"]) == ("hunter", 2 / 3, 1 / 3, 1)


def test_averaged_and_pooled_ancestors_are_found_by_their_tips(mammals):
    bears = mammals.mrca(taxon_labels=["U. arctos", "U. americanus"])
    comparison = compare(mammals, "body_mass", ["BM", "OU"], levels="exact", transform="log")
    sample = fit_tree_sample([mammals], "body_mass", "BM", transform="log", n_jobs=1)
    for subject in (comparison, sample):
        assert subject.ancestor("U. arctos", "U._americanus")["node"] is bears
        with pytest.raises(TreeError, match=r"Did you mean 'U\.[ _]arctos'"):
            subject.ancestor("U. arctus", "U. americanus")
        with pytest.raises(ModelError, match="the result of one fit"):
            get_fit(subject)
