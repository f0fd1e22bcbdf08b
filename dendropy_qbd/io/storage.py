"""The container of every saved file: JSON with a format version and a checksum, and the entries of its tree."""

import hashlib
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dendropy_qbd._utils.errors import FileError, LimitError, ModelError, QBDWarning
from dendropy_qbd._utils.flat_tree import FlatTree
from dendropy_qbd._utils.measured_tree import MeasuredTree
from dendropy_qbd._utils.version import __version__
from dendropy_qbd.models.painting import Painting

from .formats.tree_record import TreeRecord, to_dendropy
from .text.files import PathLike, read_text
from .trees.adapters import wrap_tree
from .trees.source import SourceTree

type Json = Any
"""A parsed JSON value of any type."""


class ModelRequiredError(ModelError):
    """The file is valid, but loading it requires the code of the user's model."""


def _to_json(value: object) -> object:
    """Convert `value` to JSON types. Non-finite numbers become null, because JSON cannot represent them."""
    if isinstance(value, np.ndarray | np.generic):
        return _to_json(value.tolist())
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _compute_checksum(text: str) -> str:
    """Compute the SHA-256 of the parsed content of `text`, so that reformatting does not change it."""
    content = {key: value for key, value in json.loads(text, parse_int=float).items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def encode_with_checksum(format_name: str, version: int, entries: Mapping[str, object]) -> str:
    """Encode `entries` as JSON text, with one line per entry and a checksum."""
    content = {"format": format_name, "format_version": version, "package_version": __version__, **entries}
    lines = [f"{json.dumps(key)}: {json.dumps(_to_json(value), allow_nan=False)}" for key, value in content.items()]
    checksum = _compute_checksum("{" + ",".join(lines) + "}")
    lines.append(f'"checksum": "{checksum}"')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _format_corruption_message(path: PathLike) -> str:
    return f"{path} is damaged or was edited. Restore it from a copy, or fit again."


def read_validated_content(path: PathLike, versions: Mapping[str, int]) -> Json:
    """Read and validate a saved result. `versions` maps each format name to its newest readable version."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not a whole JSON file ({error}). Restore it from a copy, or fit again.") from error
    if not isinstance(content, dict) or content.get("format") not in list(versions):
        raise FileError(f"{path} is not a saved result. Give a file written by the save() of a fit.")
    version, max_version = content.get("format_version"), versions[content["format"]]
    if isinstance(version, int) and version > max_version:
        raise FileError(
            f"{path} has format version {version}, newer than this release reads ({max_version}). Upgrade dendropy-qbd."
        )
    if content.get("checksum") != _compute_checksum(text):
        raise FileError(_format_corruption_message(path))
    return content


@contextmanager
def wrap_read_errors(path: PathLike) -> Iterator[None]:
    """Convert errors during deserialization to a `FileError` that names `path`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QBDWarning)  # These were emitted at fit time.
            yield
    except LimitError, ModelRequiredError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise FileError(f"{_format_corruption_message(path)} ({error!r})") from error


def _serialize_tree(tree: TreeRecord) -> dict[str, object]:
    return {
        "parent": tree.parent,
        "length": tree.length,
        "label": tree.label,
        "annotations": tree.annotations,
        "name": tree.name,
        "tree_annotations": tree.tree_annotations,
        "rooted": tree.rooted,
        "bare_underscores": tree.bare_underscores,
        "spelling": tree.spelling,
        "phyloxml": tree.phyloxml,
        "tree_phyloxml": tree.tree_phyloxml,
    }


def _deserialize_tree(entry: Json) -> TreeRecord:
    """Build the stored tree. Format 1 has no `spelling`, `phyloxml` or `tree_phyloxml`."""
    return TreeRecord(
        parent=entry["parent"],
        length=entry["length"],
        label=entry["label"],
        annotations=entry["annotations"],
        name=entry["name"],
        tree_annotations=entry["tree_annotations"],
        rooted=entry["rooted"],
        bare_underscores=entry["bare_underscores"],
        spelling=entry.get("spelling", []),
        phyloxml=entry.get("phyloxml", []),
        tree_phyloxml=entry.get("tree_phyloxml", []),
    )


def _serialize_painting(painting: Painting | None) -> dict[str, object] | None:
    if painting is None:
        return None
    return {
        "names": painting.names,
        "first": painting.offsets,
        "regime": painting.regime,
        "length": painting.length,
        "at_root": painting.root_regime,
    }


def serialize_tree_and_painting(source: SourceTree, painting: Painting | None) -> dict[str, object]:
    return {"regimes": _serialize_painting(painting), "tree": _serialize_tree(source.to_record())}


def serialize_pruning(tree: FlatTree) -> dict[str, int]:
    """Return the `pruned_root` entry, or no entry if the fit used the full tree."""
    return {"pruned_root": tree.root_index} if isinstance(tree, MeasuredTree) else {}


def deserialize_source_tree(content: Json) -> SourceTree:
    source = wrap_tree(to_dendropy(_deserialize_tree(content["tree"])))
    source.shape.bare_underscores = content["tree"]["bare_underscores"]
    return source


def deserialize_painting(regimes: Json) -> Painting | None:
    if regimes is None:
        return None
    first, regime = (np.array(regimes[name], dtype=np.int64) for name in ("first", "regime"))
    return Painting(tuple(regimes["names"]), first, regime, np.array(regimes["length"], float), regimes["at_root"])
