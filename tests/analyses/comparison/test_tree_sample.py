"""A comparison over many trees or maps, against the comparisons of each alone."""

import math
from collections import Counter

import pandas as pd
import pytest

from dendropy_qbd import Comparison, ModelError, QBDWarning, Regimes, TreeSample, compare, datasets, plot, simulate
from dendropy_qbd.cli import main
from dendropy_qbd.selection.verdict import Finding, Verdict, combine_verdicts

from ...support import parse_newick
from .test_mixtures import check_mixture

TREE = datasets.load("mammals").tree
MAPS = [Regimes.from_ages(TREE, [age], ["old", "young"]) for age in (5, 5.5, 6, 65)]
VALUES = simulate(TREE, "BMS", {"sigma2_old": 1.0, "sigma2_young": 0.002}, regimes=MAPS[0], root=0.0, rng=1).tips.map(
    lambda value: math.exp(value / 10)
)
MODELS = ["BM", "OU", "BMS", "OUM"]
OPTIONS = {"levels": "exact", "transform": "log", "n_jobs": 1}
SMALL = ["(((a:1,b:1):1,c:2):1,(d:2,e:2):1);", "(((a:1,c:3):1,b:2):2,(d:3,e:1):1);"]
TRAIT = {"a": 1.0, "b": 2.5, "c": 4.0, "d": 9.0, "e": 6.0}


@pytest.fixture(scope="module")
def single_comparisons(map_comparison):
    """One comparison per map, including every baseline that any map adds, as the sample comparison does."""
    return [compare(TREE, VALUES, list(map_comparison), regimes=regimes, **OPTIONS) for regimes in MAPS]


@pytest.fixture(scope="module")
def map_comparison():
    return compare(TREE, VALUES, iter(MODELS), regimes=MAPS, **OPTIONS)


def test_the_table_has_the_means_and_proportions_of_the_single_comparisons(single_comparisons, map_comparison):
    assert isinstance(map_comparison, Comparison)
    model_counts = Counter(single.verdict.model for single in single_comparisons)
    assert len(model_counts) > 1
    for name in MODELS:
        for column in ("weight", "delta", "log_likelihood"):
            assert map_comparison.table[column][name] == pytest.approx(
                sum(single.table[column][name] for single in single_comparisons) / 4
            )
        assert map_comparison.table["share"][name] == model_counts[name] / 4
        assert map_comparison[name].table["note"].tolist() == [
            " ".join(single[name].notes) for single in single_comparisons
        ]
    assert map_comparison.table["weight"].is_monotonic_decreasing
    assert isinstance(map_comparison.best, TreeSample)
    settled_counts = Counter(single.verdict.model for single in single_comparisons if single.verdict.is_settled)
    assert settled_counts[map_comparison.verdict.model] == max(settled_counts.values())
    assert map_comparison.verdict.is_settled
    assert map_comparison.verdict.sentence.startswith("The finding depends on the map.")
    assert map_comparison.by_tree.loc[2].drop(columns="reported").equals(single_comparisons[2].table)


def test_ancestors_are_averaged_with_the_weights_of_each_map(single_comparisons, map_comparison):
    components = [
        single[name].ancestral_states(transformed=True).loc[1] for single in single_comparisons for name in single
    ]
    weights = [single.table["weight"][name] for single in single_comparisons for name in single]
    weighted = [(component, weight) for component, weight in zip(components, weights, strict=True) if weight > 1e-6]
    check_mixture(map_comparison.ancestral_states(transformed=True).loc[1], *zip(*weighted, strict=True))


@pytest.mark.long
def test_result_is_independent_of_n_jobs(map_comparison):
    assert compare(TREE, VALUES, MODELS, regimes=MAPS, **OPTIONS | {"n_jobs": 2}).summary() == map_comparison.summary()


def test_copies_of_one_tree_agree_with_it_after_the_burn_in():
    single = compare(TREE, "home_range", ["BM", "OU"], **OPTIONS)
    pooled = compare(iter([parse_newick(SMALL[0]), TREE, TREE]), "home_range", ["BM", "OU"], burnin=1, **OPTIONS)
    assert pooled.verdict.sentence.startswith("The finding does not depend on the tree")
    assert single.verdict.sentence in pooled.verdict.sentence
    pd.testing.assert_series_equal(pooled.verdict.weights, single.verdict.weights)
    assert pooled["BM"].table.index.tolist() == [1, 2]
    assert pooled["OU"].table["aicc"].tolist() == pytest.approx([single["OU"].aicc] * 2)


def test_an_invalid_tree_and_a_failed_model_are_counted():
    trees = [parse_newick("((a,b),(c,(d,e)));"), *map(parse_newick, SMALL)]
    with pytest.warns(QBDWarning) as caught:
        comparison = compare(trees, TRAIT, ["BM", "OUM"], **OPTIONS)
    text = " ".join(str(warning.message) for warning in caught)
    assert "1 of 3 trees failed" in text
    assert "OUM could not be fitted on 2 of 2 trees" in text
    assert comparison.table["weight"].fillna(-1).tolist() == [1, -1]
    assert comparison["BM"].table["log_likelihood"].isna().tolist() == [True, False, False]
    assert "failed" in [note.kind for note in comparison.notes]
    with pytest.raises(ModelError, match="It failed"):
        comparison["OUM"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("trees", "models", "options", "cause"),
    [
        (TREE, "BM", {"burnin": 1}, "for many trees"),
        ([TREE], "MB", {}, "MB"),
        ([TREE] * 3, "BMS", {"regimes": MAPS}, "4 maps.*fewer trees"),
    ],
)
def test_invalid_arguments_raise(trees, models, options, cause):
    with pytest.raises(ModelError, match=cause):
        compare(trees, "home_range", models, **OPTIONS, **options)


def test_a_fitted_result_is_rejected_for_many_trees(single_comparisons):
    with pytest.raises(ModelError, match="fitted to one tree"):
        compare([TREE, TREE], "home_range", [single_comparisons[0]["BM"]], **OPTIONS)


def build_findings(*model_names):
    weights = pd.Series({"a pull": 0.5, "regimes": 0.5})
    return {
        index: Finding(Verdict(name, weights, "So.", is_settled=name != "?"), "a pull" if name == "OU" else "regimes")
        for index, name in enumerate(model_names)
    }


def test_models_of_one_hypothesis_do_not_split_its_vote():
    verdict = combine_verdicts(build_findings(*["OU"] * 4, *["OUM"] * 3, *["OUMV"] * 2), "map")
    assert verdict.model == "OUM"
    assert "regimes on 5; a pull on 4" in verdict.sentence


def test_a_tree_with_no_winner_does_not_count_as_agreement():
    sentence = combine_verdicts(build_findings("OUM", "?"), "tree").sentence
    assert "The finding depends on the tree" in sentence
    assert "no winner can be named" in sentence


@pytest.mark.parametrize(("unsettled", "is_settled"), [(2, True), (3, False), (5, False)])
def test_trees_with_no_winner_have_no_vote_but_can_unsettle_the_whole(unsettled, is_settled):
    verdict = combine_verdicts(build_findings("OU", "OU", "OUM", *["?"] * unsettled), "tree")
    assert (verdict.model, verdict.is_settled) == ("OU", is_settled)
    assert "is OU on 2 and OUM on 1. Over all of those with a winner, report OU." in verdict.sentence
    assert ("not settled" in verdict.sentence) != is_settled


def test_the_figure_has_the_mean_weights(map_comparison):
    texts = [text.get_text() for text in plot.comparison(map_comparison).texts]
    assert texts[1:] == [f"{weight:.2f}" for weight in map_comparison.table["weight"]]


def test_the_command_compares_over_all_trees(tmp_path, capsys):
    (tmp_path / "trees.nwk").write_text("\n".join([SMALL[0], *SMALL]))
    pd.Series(TRAIT, name="x").rename_axis("taxon").to_csv(tmp_path / "x.csv")
    flags = f"--traits {tmp_path}/x.csv --model BM White --levels exact --all-trees --burnin 1 --jobs 1 --figures none"
    assert not main(["compare", f"{tmp_path}/trees.nwk", *flags.split(), "--out", str(tmp_path / "out")])
    expected = compare(list(map(parse_newick, SMALL)), TRAIT, ["BM", "White"], levels="exact", n_jobs=1)
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    assert table["weight"].to_dict() == pytest.approx(expected.table["weight"].to_dict())
    assert f"To report: {expected.verdict.model} for x" in capsys.readouterr().out
    assert "Mean weight" in (tmp_path / "out" / "report.html").read_text()


def test_the_typical_tree_says_how_it_is_counted():
    assert "number 1 (counted from 0)" in combine_verdicts(build_findings("OUM", "OU", "OU"), "tree").sentence


@pytest.mark.usefixtures("no_figures")
def test_a_sample_of_one_tree_is_singular(tmp_path):
    comparison = compare([parse_newick(SMALL[0])], TRAIT, ["BM", "White"], **OPTIONS)
    comparison.report(tmp_path / "report.html")
    text = comparison.summary() + comparison.best.summary() + (tmp_path / "report.html").read_text()
    assert "on 1 tree, ranked" in text
    assert "1 trees" not in text


def test_no_winner_on_any_tree_is_not_called_a_finding():
    verdict = combine_verdicts(build_findings("?", "?"), "tree")
    assert verdict.sentence.startswith("No winner can be named on any of the 2 trees.")
    assert not verdict.is_settled


def test_a_range_over_maps_is_not_offered_as_an_interval(map_comparison):
    assert map_comparison["OU"].table["alpha"].nunique() == 1  # OU ignores the map, so its range has no width.
    assert "not the error of the estimates" in map_comparison["OU"].summary()
