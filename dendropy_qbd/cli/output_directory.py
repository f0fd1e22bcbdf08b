"""The directory `--out`, in which the outputs of one run replace those of the previous run as a set.

Its manifest records the files that the last run wrote there.
"""

import hashlib
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

lazy import matplotlib as mpl
lazy import matplotlib.pyplot as plt

from dendropy_qbd._utils.errors import FileError, format_items, warn
from dendropy_qbd.io.formats.export import format_csv
from dendropy_qbd.io.text.files import open_atomic, write_text
from dendropy_qbd.reporting.sections import DataTable, Figure, File, FileBlock, Message

from .output_signatures import find_outputs_by_signature

MANIFEST_NAME = ".dendropy-qbd.sha256"
_DOTS_PER_INCH = 200


def _format_entry(path: Path) -> str:
    """Format the manifest line for `path`, as `sha256sum` does."""
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}"


def _write_manifest(directory: Path, entries: Iterable[str]) -> None:
    write_text(directory / MANIFEST_NAME, "".join(f"{entry}\n" for entry in entries))


def _find_previous_outputs(directory: Path) -> list[Path]:
    """Find the files in `directory` that an earlier run wrote. A file whose checksum has changed is the user's."""
    if not directory.is_dir():
        return []
    manifest = directory / MANIFEST_NAME
    if not manifest.exists():
        return find_outputs_by_signature(directory)
    entries = set(manifest.read_text(encoding="utf-8", errors="replace").splitlines())
    names = {entry.partition("  ")[2] for entry in entries}
    listed_files = (path for path in directory.iterdir() if path.name in names and path.is_file())
    return [path for path in listed_files if not path.is_symlink() and _format_entry(path) in entries]


@contextmanager
def _defer_signals() -> Iterator[None]:
    """Deliver SIGINT and SIGTERM only after the block has finished."""
    received: list[int] = []
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                previous_handler = signal.signal(number, lambda number, _: received.append(number))
                stack.callback(signal.signal, number, previous_handler)
        yield
    if received:
        signal.raise_signal(received[0])


def _find_input_paths(arguments: Namespace) -> list[str]:
    paths = [getattr(arguments, flag, None) for flag in ("tree", "traits", "node_values", "regimes", "target")]
    paths += errors if isinstance(errors := getattr(arguments, "se", None), list) else []
    return [path for path in paths if path and os.path.exists(path)]


def _save_figure(block: Figure, path: Path) -> None:
    mpl.use("agg")
    figure = block.draw().figure
    with open_atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=_DOTS_PER_INCH)
    plt.close(figure)


class OutputDirectory:
    """The output directory, validated on construction and created only when there is something to write.

    `names` are the files that the command always writes: the run is refused if one would overwrite a user's file.
    """

    def __init__(self, arguments: Namespace, names: Iterable[str]) -> None:
        self._path = Path(arguments.out)
        self._inputs = _find_input_paths(arguments)
        self._figure_format: str = arguments.figures
        existing = next(path for path in (self._path, *self._path.absolute().parents) if os.path.lexists(path))
        if not arguments.out or not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise FileError(
                f"Cannot write to --out {arguments.out}: {existing} is not a writable directory. Choose another."
            )
        replaceable_files = self._find_replaceable_files()
        for target in (self._path / name for name in names):
            if self._is_input(target):
                raise FileError(f"The output {target} would overwrite an input. Choose another --out directory.")
            if os.path.lexists(target) and target not in replaceable_files:
                raise FileError(
                    f"Cannot replace {target}: it is not an unmodified, writable output of an earlier run. Move or "
                    "delete it, or choose another --out directory."
                )

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(map(path.samefile, self._inputs))

    def _find_replaceable_files(self) -> list[Path]:
        outputs = _find_previous_outputs(self._path)
        return [path for path in outputs if os.access(path, os.W_OK) and not self._is_input(path)]

    def write_files(self, blocks: Iterable[FileBlock]) -> None:
        """Write `blocks` to a staging directory, and commit them only if all are written."""
        self._path.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".dendropy-qbd-staging-", dir=self._path) as staging_directory:
            paths = [self._write_block(block, Path(staging_directory)) for block in blocks]
            with _defer_signals():
                self._commit_files([path for path in paths if path])

    def _write_block(self, block: FileBlock, directory: Path) -> Path | None:
        """Write `block` in `directory`, and return the path of its file, if it has one."""
        path = None
        match block:
            case DataTable():
                write_text(path := directory / f"{block.name}.csv", format_csv(block.frame))
            case File():
                block.write(path := directory / block.name)
            case Figure() if self._figure_format != "none":
                _save_figure(block, path := directory / f"{block.name}.{self._figure_format}")
            case Message():
                print(block.text, file=sys.stderr)
        return path

    def _commit_files(self, staged_files: list[Path]) -> None:
        """Delete every old output before moving in a new one, so that even a crash cannot mix two runs."""
        old_files = self._find_replaceable_files()
        targets = (self._path / path.name for path in staged_files)
        conflicts = [target.name for target in targets if os.path.lexists(target) and target not in old_files]
        new_files = [path for path in staged_files if path.name not in conflicts]
        entries = list(map(_format_entry, new_files))
        _write_manifest(self._path, [*map(_format_entry, old_files), *entries])
        for path in old_files:
            path.unlink()
            if path.parent != self._path and not any(path.parent.iterdir()):
                path.parent.rmdir()
        for path in new_files:
            path.replace(self._path / path.name)
        _write_manifest(self._path, entries)
        print(f"Wrote to {self._path}: {', '.join(path.name for path in new_files)}", file=sys.stderr)
        if conflicts:
            warn(
                f"Did not write {format_items(conflicts, len(conflicts))}: the file of that name in {self._path} is an "
                "input, or not an unmodified, writable output of an earlier run. Move it, or choose another --out "
                "directory."
            )
