"""One visit in a real browser, to a report in which a tip, the trait and a phase are named with markup."""

import re

import pandas as pd
import pytest

from dendropy_qbd import QBDTraitModel, datasets, models

from .browser import TEST_DIRECTORY, get_chromium_command, run_in_browser

TIP, TRAIT, PHASE = "</script><script>fail()</script>", "<img src=x onerror=fail()>", "<!--<script>"


@pytest.fixture(scope="module")
def result():
    tree = datasets.load("mammals").tree
    masses = QBDTraitModel(tree, "body_mass", transform="log").evaluate([1.0]).ancestral_states()
    tree.leaf_nodes()[-1].taxon.label = TIP
    tips = masses[masses["is_tip"]]
    trait = pd.Series(tips["median"].to_numpy(), [node.taxon.label for node in tips["node"]], name=TRAIT)
    return QBDTraitModel(tree, trait, models.HiddenRates([PHASE, "b"]), transform="log", levels=101).evaluate(
        [0.02, 0.2, 0.02]
    )


@pytest.fixture(scope="module")
def observations(result, tmp_path_factory):
    get_chromium_command()
    path = tmp_path_factory.mktemp("browser") / "report.html"
    result.report(path)
    return run_in_browser(path, (TEST_DIRECTORY / "visit.js").read_text(encoding="utf-8"))


def parse_row_range(text):
    first, last, _ = map(int, re.findall(r"\d+", text))
    return first, last


def test_there_is_no_error_and_no_request(observations):
    assert (observations["errors"], observations["requests"]) == ([], [])
    assert len(observations["images"]) >= 3
    assert all(observations["images"])


def test_pointing_at_any_node_shows_its_estimate(observations, result):
    for lines, state in zip(observations["pointed"], result.ancestral_states().itertuples(), strict=True):
        numbers = re.findall(r"\d[\d,.]*", lines[1].removeprefix(TRAIT).replace("95%", ""))
        expected = [state.median] if state.is_tip else [state.median, state.lower, state.upper]
        assert [float(number.replace(",", "")) for number in numbers] == pytest.approx(expected, rel=5e-4)
        assert lines[0] == state.label if state.is_tip else lines[0].startswith("Ancestor of")
    assert observations["afterLeaving"] is None


def test_zooming_and_dragging(observations, result):
    assert parse_row_range(observations["whole"]) == parse_row_range(observations["plainWheel"]) == (1, 49)
    text, is_redrawn = observations["zoomed"]
    assert (parse_row_range(text), is_redrawn) == ((13, 37), True)
    assert parse_row_range(observations["dragged"]) == (1, 25)
    assert observations["restored"]
    assert parse_row_range(observations["wheel"]) == (1, 15)
    assert parse_row_range(observations["clicked"]) == (1, len(result.tree.seed_node.child_nodes()[0].leaf_nodes()))


def test_searching_ignores_case_and_underscores(observations):
    assert observations["searches"]["p. LEO"] == ["1 match", "P. leo"]
    assert observations["searches"]["no such beast"] == ["No such name", None]
    count, first = observations["searches"]["u._a"]
    assert count.startswith("1 of 2")
    assert {first, observations["next"]} == {"U. arctos", "U. americanus"}


def test_names_stay_text(observations):
    assert observations["searches"]["/script>"] == ["1 match", TIP]
    assert observations["recoloured"] == [f"{PHASE}b", True]
    assert observations["title"] == f"HiddenRates for log({TRAIT})"
    assert observations["scripts"] == 3  # The data, the tree and the harness.


def test_harness_detects_script_error_and_file_request(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("<title></title><img src='absent.png'><script>fail()</script>")
    errors = " ".join(run_in_browser(path, "function visit() {}")["errors"])
    assert "absent.png" in errors
    assert "fail is not defined" in errors


@pytest.mark.long
def test_a_noisy_tip_shows_its_observation_and_a_shift_its_evidence(tmp_path):
    model = QBDTraitModel(datasets.load("mammals").tree, "home_range", "HiddenRates+noise", transform="log", levels=101)
    result = model.evaluate([0.02, 0.2, 0.02, 1.5])
    result.report(tmp_path / "report.html")
    bear = result.ancestor("U._maritimus").name
    visit = f"function visit() {{ return {{ lines: tree.describe({bear}) }}; }}"
    lines = run_in_browser(tmp_path / "report.html", visit)["lines"]
    assert "(estimated; 95% interval" in lines[1]
    assert lines[2] == "Observed: 115.6"
    assert f"Shift on its branch: Bayes factor {result.shifts()['bayes_factor'][bear]:.2g} (does not" in lines[5]
