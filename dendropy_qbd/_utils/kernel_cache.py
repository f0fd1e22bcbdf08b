"""A disk cache for compiled kernels that never serves stale code, and never stops a run."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from numba.core.caching import FunctionCache, IndexDataCacheFile

_PACKAGE = Path(__file__).parents[1]
_STAMP_PATTERN = re.compile(r"\.([0-9a-f]{12})\.(nbi|[0-9]+\.nbc)$")
_SHARED_SOURCES = (
    "_utils/cancellation.py",
    "_utils/compilation.py",
    "_utils/flat_tree.py",
    "_utils/link_only_compiler.py",
    "_utils/version.py",
    "models/chain/*.py",
    "models/gaussian_branches.py",
    "models/process.py",
)


def _list_dependencies(directory: Path) -> list[Path]:
    """List the sources that a kernel in `directory` may inline: its engine or directory, and what all engines share."""
    engine = next(
        (path for path in (directory, *directory.parents) if path.name == "engine" and _PACKAGE in path.parents), None
    )
    local_sources = engine.rglob("*.py") if engine else directory.glob("*.py")
    return sorted({*local_sources, *(path for pattern in _SHARED_SOURCES for path in _PACKAGE.glob(pattern))})


@cache
def _compute_fingerprint(directory: Path) -> str:
    digest = hashlib.sha256()
    for path in _list_dependencies(directory):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _remove_stale_files(directory: str, stamp: str) -> None:
    """Delete files with another `stamp`. A cache directory serves one source directory, so those are outdated."""
    for path in Path(directory).glob("*.nb[ic]"):
        match = _STAMP_PATTERN.search(path.name)
        if match and match[1] != stamp:
            with suppress(OSError):
                path.unlink()


class KernelCache(FunctionCache):
    """Numba's own cache watches only the kernel's file, though it inlines helpers from others."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = _compute_fingerprint(Path(function.__code__.co_filename).parent)
        # The stamp is in the file names too, so two versions that share a directory never read each other's code.
        self._stamp = stamp[:12]
        name = f"{self._impl.filename_base}.{self._stamp}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling an empty or truncated file can raise almost anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # A full disk, or a damaged index that cannot be replaced, costs only time.
            super().save_overload(signature, compiled)
            _remove_stale_files(self.cache_path, self._stamp)
