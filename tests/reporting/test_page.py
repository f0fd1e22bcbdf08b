import math
import subprocess
import sys

import dendropy
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import FileError, GaussianTraitModel, QBDTraitModel, QBDWarning, Regimes, compare, load_result, models

from .pages import render_report

MARKUP = ["<script>", "</script><script>x()</script>", "<!--<script>", "\"'><img src=x>&amp;{{ 1 }}"]


@pytest.mark.long
def test_report_is_self_contained_and_keeps_matplotlib_state(two_rate_result, tmp_path):
    figures, settings = plt.get_fignums(), dict(mpl.rcParams)
    page = render_report(two_rate_result, tmp_path)
    assert page.tags["img"] >= 3
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    assert (plt.get_fignums(), dict(mpl.rcParams)) == (figures, settings)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert "0.02 in regime 1 and 0.2 in regime 2, a 10-fold difference" in page.text["finding"]
    assert "given, not estimated" in page.text["finding"]
    assert "101 levels" in page.text["methods"]


def test_only_a_report_loads_templates_and_figures_and_it_chooses_no_backend(tmp_path):
    code = f"""
import sys, dendropy_qbd as qbd
assert not {{"jinja2", "matplotlib", "scipy.special"}} & sys.modules.keys()
tree = qbd.datasets.load("mammals").tree
qbd.GaussianTraitModel(tree, "body_mass").evaluate([1]).summary()
assert not {{"jinja2", "matplotlib"}} & sys.modules.keys()
qbd.GaussianTraitModel(tree, "body_mass").evaluate([1]).report({str(tmp_path / "r")!r})
assert "jinja2" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.usefixtures("no_figures")
class TestText:
    def test_the_tree_holds_the_ancestral_states(self, two_rate_result, tmp_path):
        tree, states = render_report(two_rate_result, tmp_path).tree, two_rate_result.ancestral_states()
        for column in ("median", "lower", "upper"):
            assert tree[column] == pytest.approx(states[column].tolist(), rel=5e-4)
        assert tree["name"] == [label or "" for label in states["label"]]

    def test_the_tree_holds_the_observations_beside_their_estimates(self, tmp_path):
        tree = dendropy.Tree.get(data="((a:1,b:1):1,(c:1,d:1):1);", schema="newick")
        model = QBDTraitModel(tree, {"a": 1, "b": (2, 5), "c": 90}, "BM+noise", levels="exact", transform="log")
        tree_data = render_report(model.evaluate([0.1, 2.0]), tmp_path).tree
        assert tree_data["observed"] == [None, None, [1], [2, 5], None, [90], None]
        assert tree_data["median"][5] < 20

    def test_alpha_has_half_life_and_optimum_is_in_trait_units(self, mammals, tmp_path):
        model = GaussianTraitModel(mammals, "body_mass", "OU", transform="log")
        page = render_report(model.evaluate([0.1, math.log(2) / 25, math.log(80)]), tmp_path)
        assert "half-life 25" in page.text["parameters"]
        assert "The optimum of body_mass is 80." in page.text["finding"]
        assert "The root is assumed to lie at the optimum." in page.text["finding"]
        assert "root was set at the optimum" in page.text["methods"]
        assert "continuous and unbounded" in page.text["methods"]

    def test_a_likely_change_on_a_long_branch_is_no_finding(self, mammals, tmp_path):
        result = QBDTraitModel(mammals, "body_mass", "HiddenRates", transform="log", levels=101).evaluate(
            [0.05, 0.1, 0.1]
        )
        page, shifts = render_report(result, tmp_path), result.shifts()
        strongest = shifts.loc[shifts["bayes_factor"].idxmax()]
        assert shifts["probability"].iloc[0] > 0.95 > strongest["probability"]
        assert "no branch stands out" in page.text["finding"]
        assert strongest["tip_a"] in page.text["shifts"].partition("→")[0]
        assert "no branch stands out" in page.tree["colourings"][-1]["title"]
        for column in ("probability", "prior"):
            assert page.tree["shift"][column][1:] == pytest.approx(shifts[column].sort_index().tolist(), rel=5e-4)

    def test_a_shift_that_stands_out_is_named_with_its_direction(self, rate_shift_result, tmp_path):
        page, strongest = render_report(rate_shift_result, tmp_path), rate_shift_result.shifts().iloc[0]
        description = (
            f"{strongest['tip_a']} and {strongest['tip_b']} ({strongest['n_tips']} tips): slower to faster (1 → 2)"
        )
        assert f"One branch stands out. It leads to the common ancestor of {description}" in page.text["finding"]
        assert page.tree["shift"]["standing_out"] == [strongest.name]
        assert np.argmax(page.tree["colourings"][-1]["shade"]) == strongest.name

    def test_a_node_with_one_child_is_not_called_by_the_name_of_its_tip(self, tmp_path):
        tree = dendropy.Tree.get(data="(a:2,(b:1):1);", schema="newick")
        result = QBDTraitModel(tree, {"a": 1, "b": 2}, "HiddenRates", levels=101).evaluate([0.1, 0.3, 1])
        assert render_report(result, tmp_path).text["shifts"].count("an ancestor of b") == 1

    def test_shifts_that_cannot_be_followed_are_left_out_with_the_reason(self, mammals, tmp_path):
        page = render_report(QBDTraitModel(mammals, "body_mass", "QBD0", transform="log").evaluate([1e6]), tmp_path)
        assert "shifts" not in page.text
        assert "Shifts are not shown" in page.text["no-shifts"]
        assert "shift" not in page.tree

    def test_well_behaved_fit_has_no_notes(self, mammals, tmp_path):
        result = GaussianTraitModel(mammals, "body_mass", transform="log").fit()
        page = render_report(result, tmp_path)
        assert "notes" not in page.text
        assert "root was estimated by maximum likelihood." in page.text["methods"]
        assert "-75.08" in page.text["models"]

    def test_a_loaded_result_gives_the_same_page(self, two_rate_result, tmp_path):
        two_rate_result.save(tmp_path / "saved.json")
        assert (
            render_report(load_result(tmp_path / "saved.json"), tmp_path).text
            == render_report(two_rate_result, tmp_path).text
        )

    def test_impossible_data_get_no_estimates(self, mammals, tmp_path):
        page = render_report(QBDTraitModel(mammals, "body_mass", "QBD0", transform="log").evaluate([0.0]), tmp_path)
        assert "impossible" in page.text["finding"]
        assert "tree-data" not in page.text

    def test_a_failed_report_leaves_the_old_one(self, two_rate_result, tmp_path, monkeypatch):
        path = tmp_path / "report.html"
        path.write_text("old")
        monkeypatch.setattr("dendropy_qbd.analyses.trait.report.outputs.format_call", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            two_rate_result.report(path)
        assert path.read_text() == "old"

    def test_a_path_that_cannot_be_written_is_named(self, two_rate_result, tmp_path):
        with pytest.raises(FileError, match=tmp_path.name):
            two_rate_result.report(tmp_path)

    @pytest.mark.parametrize("name", MARKUP)
    @pytest.mark.parametrize("kind", ["phase", "regime"])
    def test_names_stay_text(self, mammals, tmp_path, kind, name):
        tips = mammals.leaf_nodes()
        tips[0].taxon.label = name
        trait = pd.Series({tip.taxon.label: float(index) for index, tip in enumerate(tips)}, name=name)
        if kind == "phase":
            result = QBDTraitModel(mammals, trait, models.HiddenRates([name, "b"]), levels=101).evaluate([0.5, 2, 0.02])
        else:
            regimes = Regimes.from_ages(mammals, 30, [name, "b"])
            result = GaussianTraitModel(mammals, trait, "BMS", regimes=regimes).evaluate([0.5, 2])
        page = render_report(result, tmp_path)
        assert (page.tags["script"], page.tags["img"]) == (2, 0)
        assert name == page.tree["trait"]
        assert name in page.tree["name"]
        assert name in page.tree[kind]["labels"]
        assert all(name in page.text[element_id] for element_id in ("finding", "parameters", "methods"))


def test_comparison_reports_finding_and_failed_models(mammals, tmp_path):
    with pytest.warns(QBDWarning, match="could not be fitted"):
        comparison = compare(mammals, "home_range", ["BM", "OU", "QBD0"], transform="log", levels="exact")
    page = render_report(comparison, tmp_path)
    assert f"{comparison.table['weight']['OU']:.0%} of the weight" in page.text["finding"]
    assert "QBD0–––––failed" in page.text["models"]
    assert "QBD0 requires a grid" in page.text["notes"]
    assert "We could not fit QBD0." in page.text["methods"]


def test_a_painted_fit_shows_its_regimes_and_no_shifts(mammals, tmp_path):
    regimes = Regimes.from_ages(mammals, 30, ["old", "young"])
    model = GaussianTraitModel(mammals, "body_mass", "BMS", transform="log", regimes=regimes)
    page = render_report(model.evaluate({"sigma2_old": 0.1, "sigma2_young": 0.3}), tmp_path)
    assert "0.3 in regime young" in page.text["finding"]
    assert "shifts" not in page.text
    regime = page.tree["regime"]
    assert [regime["labels"][index] for index in regime["index"]] == [
        "old" if age >= 30 else "young" for age in page.tree["age"]
    ]
