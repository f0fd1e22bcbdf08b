"""The notes of real results: listed, saved, and pooled over trees."""

import json
import pkgutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dendropy_qbd import GaussianTraitModel, compare, load_result, regress
from dendropy_qbd._utils import notes
from dendropy_qbd._utils.notes.artefacts import TIES
from dendropy_qbd._utils.notes.estimates import UNBOUNDED_ALPHA
from dendropy_qbd._utils.notes.note import KINDS, Note, pool_notes
from dendropy_qbd._utils.notes.regression import NO_SIGNAL
from dendropy_qbd.io.storage import encode_with_checksum

from ..support import parse_newick

pytestmark = pytest.mark.filterwarnings("ignore::dendropy_qbd.QBDWarning")

PAIR_COUNT = 10
NAMES = [f"{side}{pair}" for pair in range(PAIR_COUNT) for side in "ab"]


def build_cherry_tree(shift=0):
    """Build a star of cherries. With `shift=0`, sisters are adjacent in `NAMES`."""
    pairs = (f"(a{pair}:0.3,b{(pair + shift) % PAIR_COUNT}:0.3):0.7" for pair in range(PAIR_COUNT))
    return parse_newick(f"({','.join(pairs)});")


def list_notes(result):
    assert all(isinstance(note, Note) for note in result.notes)
    return [(note, note.kind, note.values) for note in result.notes]


def strip_note_kinds(path):
    """Rewrite the file as earlier releases saved it: without kinds, and with different messages."""

    def to_legacy_entry(entry):
        if entry.pop("note_kinds", None):
            entry["notes"] = [note.replace("Do not interpret", "Ignore") for note in entry["notes"]]
        return entry

    content = json.loads(path.read_text(), object_hook=to_legacy_entry)
    del content["checksum"]
    path.write_text(encode_with_checksum(content["format"], content["format_version"], content))


@pytest.fixture
def dissimilar_sisters():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"y": [1, -1] * PAIR_COUNT + rng.normal(0, 0.1, 2 * PAIR_COUNT), "x": rng.normal(size=2 * PAIR_COUNT)}, NAMES
    )


def test_the_manual_lists_every_kind():
    for module in pkgutil.iter_modules(notes.__path__):
        import_module(f"{notes.__name__}.{module.name}")
    manual = (Path(__file__).parents[2] / "docs" / "guide" / "diagnostics.md").read_text(encoding="utf-8")
    assert [kind for kind in KINDS if f"`{kind}`" not in manual] == []


def test_kinds_and_values_are_saved(dissimilar_sisters, tmp_path):
    fit = GaussianTraitModel(build_cherry_tree(), dissimilar_sisters["y"], "Trend").fit()
    assert ("hidden_trend", {"names": ("trend",)}) in [entry[1:] for entry in list_notes(fit)]
    fit.save(tmp_path / "fit.json")
    assert list_notes(load_result(tmp_path / "fit.json")) == list_notes(fit)


def test_legacy_plateau_note_keeps_its_message_and_is_recognized(dissimilar_sisters, tmp_path):
    regress(build_cherry_tree(), "y ~ x", dissimilar_sisters, "OU").save(tmp_path / "old.json")
    strip_note_kinds(tmp_path / "old.json")
    old = load_result(tmp_path / "old.json")
    assert old.table["converged"].all()
    assert [note.kind for note in old.notes] == ["no_signal"]
    [plateau] = old.residual_fit.notes
    assert plateau.kind == "plateau"
    assert "Ignore the rates" in plateau


def test_a_regression_keeps_the_note_of_one_tree_in_four(dissimilar_sisters):
    table = dissimilar_sisters.assign(
        y=np.repeat(np.arange(PAIR_COUNT), 2) + np.random.default_rng(1).normal(0, 1, 2 * PAIR_COUNT)
    )
    trees = [build_cherry_tree(), build_cherry_tree(), build_cherry_tree(5), build_cherry_tree()]
    kinds_by_tree = [[note.kind for note in regress(tree, "y ~ x", table, "OU").notes] for tree in trees]
    assert ["no_signal" in kinds for kinds in kinds_by_tree] == [False, False, True, False]
    pooled = {note.kind: note for note in regress(trees, "y ~ x", table, "OU").notes}
    assert pooled.keys() == {kind for kinds in kinds_by_tree for kind in kinds}
    assert pooled["no_signal"].startswith(f"The residuals under OU: On 1 of the 4 trees: {NO_SIGNAL()}")


def test_ties_of_different_sizes_are_one_warning():
    [note] = pool_notes([[], *([TIES(pairs=pairs, gain=3.0 * pairs, has_noise=False)] for pairs in (2, 3, 4))])
    assert note.kind == "ties"
    assert note.startswith(f"On 3 of the 4 trees: {TIES(pairs=2, gain=6.0, has_noise=False)}")
    assert note.endswith("The details differ among them.")


def test_no_parameter_is_lost_in_pooling():
    [note] = pool_notes([[UNBOUNDED_ALPHA(names=["alpha_a"])], [UNBOUNDED_ALPHA(names=["alpha_b", "alpha_a"])]], "maps")
    assert note.startswith(f"On 2 of the 2 maps: {UNBOUNDED_ALPHA(names=['alpha_a', 'alpha_b'])}")
    assert note.values == {"names": ("alpha_a", "alpha_b")}


def test_comparison_reports_a_shared_note_once():
    skewed = dict(zip(NAMES, np.exp(3 * np.random.default_rng(0).normal(size=2 * PAIR_COUNT)), strict=True))
    comparison = compare(build_cherry_tree(), skewed, ["BoundedBM"], levels=31)
    [crowded] = [note for note, kind, _ in list_notes(comparison) if kind == "crowded"]
    assert "crowded" in [kind for _, kind, _ in list_notes(comparison["BoundedBM"])]
    assert crowded not in comparison.table["note"]["BoundedBM"]
