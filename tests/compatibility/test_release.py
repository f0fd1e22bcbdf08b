"""A program written against any release keeps working. Never change a `data/release_*.json` to pass."""

import json

import pytest

from .release_surface import RECORDS, collect_flags, collect_interface, collect_signatures

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
CHANGED_DEFAULTS = {"levels", "method", "replicates", "root", "schema"}
"""Arguments whose released default has changed on purpose. CHANGELOG.md has the upgrade steps."""


def find_incompatible_arguments(old, new):
    """Find the arguments for which a call that is valid under `old` would fail or change meaning under `new`."""
    current = {name: (kind, default) for name, kind, default in new}
    positional_names = [name for name, kind, _ in new if kind in POSITIONAL]
    incompatible = []
    for index, (name, kind, default) in enumerate(old):
        moved = kind in POSITIONAL and positional_names[index : index + 1] != [name]
        if name not in current or moved or (default not in (None, current[name][1]) and name not in CHANGED_DEFAULTS):
            incompatible.append(name)
    old_names = {name for name, _, _ in old}
    required = [name for name, kind, default in new if default is None and not kind.startswith("VAR_")]
    return incompatible + [name for name in required if name not in old_names]


def test_signature_check_detects_incompatible_arguments():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert find_incompatible_arguments([a], [a, b]) == []
    assert find_incompatible_arguments([a, b], [b, a]) == ["a", "b"]
    assert find_incompatible_arguments([b], [["b", "POSITIONAL_OR_KEYWORD", "2"]]) == ["b"]
    assert find_incompatible_arguments([], [a]) == ["a"]


def find_incompatibilities(record, current):
    failures = {}
    for section, released in json.loads(record.read_text(encoding="utf-8")).items():
        if section not in current:
            continue
        for key, old in released.items():
            new = current[section].get(key)
            if new is None:
                failure = "is gone"
            elif section == "signatures":
                failure = find_incompatible_arguments(old, new)
            elif section in ("flags", "names"):
                failure = sorted(set(old) - set(new))
            elif section == "values":
                failure = new != pytest.approx(old, rel=1e-4) and new
            else:  # Columns keep their names and order. New ones may follow.
                failure = new[: len(old)] != old and new
            if failure:
                failures[section, key] = failure
    return failures


def test_signatures_and_flags_are_compatible_with_every_release():
    current = {"signatures": collect_signatures(), "flags": collect_flags()}
    assert [find_incompatibilities(record, current) for record in RECORDS] == [{}] * 4


@pytest.mark.long
@pytest.mark.usefixtures("no_figures")
def test_interface_is_compatible_with_every_release():
    """Check all records in one test, so that parallel workers do not repeat the fits."""
    current = collect_interface()
    assert current.keys() == {"signatures", "flags", "files", "columns", "names", "values"}
    failures = {record.stem: find_incompatibilities(record, current) for record in RECORDS}
    assert failures == {f"release_{name}": {} for name in ("0_1_0", "90baaeb", "27a743e", "3ddfd0a")}
