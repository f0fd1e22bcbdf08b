import copy
import pickle

import pytest

from dendropy_qbd._utils.notes.artefacts import COARSE_GRID, OUTLYING_VALUES, TIES
from dendropy_qbd._utils.notes.note import FAILED, OTHER, Note, pool_notes
from dendropy_qbd._utils.notes.regression import INFLUENTIAL_SPECIES
from dendropy_qbd._utils.notes.search import UNBOUNDED


def test_a_note_is_a_string_that_keeps_its_kind_and_values():
    note = FAILED(error="No {luck}.").with_prefix("OU")
    for restored in (note, pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert isinstance(restored, Note)
        assert (restored, restored.kind, restored.values) == ("OU: No {luck}.", "failed", {"error": "No {luck}."})


def test_notes_are_pooled_by_kind_and_the_rarest_stays():
    notes_by_tree = [
        [OTHER(text="Rare."), FAILED(error="1.")],
        [FAILED(error="2."), FAILED(error="3.")],
        [],
        [Note("Old.")],
    ]
    pooled = pool_notes(notes_by_tree)
    assert pooled == (
        "On 2 of the 4 trees: 1. The details differ among them.",
        "On 1 of the 4 trees: Rare.",
        "On 1 of the 4 trees: Old.",
    )
    assert [note.kind for note in pooled] == ["failed", "other", "other"]
    assert pool_notes(notes_by_tree[:1]) == ("Rare.", "1.")


def test_each_pooled_species_keeps_its_own_numbers():
    first = OUTLYING_VALUES(tips=("a",), values=(9.0,), expected=(1.0,))
    second = OUTLYING_VALUES(tips=("a", "b"), values=(9.0, 9.0), expected=(1.1, 2.0))
    (pooled,) = pool_notes([[first], [second]])
    assert pooled.values == {"tips": ("a", "b"), "values": (9.0, 9.0), "expected": (1.0, 2.0)}


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        (INFLUENTIAL_SPECIES, {"tips": ["a"], "terms": ["x"], "before": [0.3], "after": [0.01]}, "x is significant"),
        (
            INFLUENTIAL_SPECIES,
            {"tips": ["a"], "terms": ["x"], "before": [1e-5], "after": [0.3]},
            "x is no longer significant (p = 0.3, against p < 0.001)",
        ),
        (COARSE_GRID, {"error": 3.0, "has_driver": False}, 'levels="exact"'),
        (TIES, {"pairs": 2, "gain": 3.0, "has_noise": True}, "noise is too small"),
        (UNBOUNDED, {"pairs": 2}, "'+noise'"),
    ],
)
def test_conditional_messages_follow_their_values(kind, values, expected):
    assert expected in kind(**values)
