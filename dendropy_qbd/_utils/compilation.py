"""Numba compilation: cached on disk where that is possible, and announced."""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import numba
import numba.extending
from numba.core import event

from .errors import QBDError

# The shortcut rests on Numba's internals. Other versions compile more slowly without it.
_LINK_ONLY_VERSIONS = {(0, 68)}


def compile_cached[**Arguments, Returned](
    function: Callable[Arguments, Returned], **options: object
) -> Callable[Arguments, Returned]:
    """Compile at the first call. The code releases the GIL, so plain threads run it in parallel."""
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        # Each run compiles if no directory is writable, the sources are not files, or Numba's private classes differ.
        with suppress(Exception):
            from .kernel_cache import KernelCache

            dispatcher._cache = KernelCache(function)  # Numba has no public way to choose a cache.  # noqa: SLF001
    return dispatcher


def compile_link_only[**Arguments, Returned](
    function: Callable[Arguments, Returned], **options: object
) -> Callable[Arguments, Returned]:
    """Compile code that allocates nothing and that Python must never call.

    It is optimized and cached in its callers.
    """
    options.update(error_model="numpy", _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
    if numba.version_info.short in _LINK_ONLY_VERSIONS and not numba.config.DISABLE_JIT:
        with suppress(ImportError, AttributeError):
            from .link_only_compiler import LinkedOnlyCompiler, register_unliteral_typing

            dispatcher = numba.njit(pipeline_class=LinkedOnlyCompiler, **options)(function)
            register_unliteral_typing(dispatcher)
            return dispatcher
    return numba.njit(**options)(function)


def intrinsic(definition: Callable[..., object]) -> Callable[..., object]:
    """Define an operation in LLVM IR, which exists only in compiled code."""

    def raise_jit_disabled(*_: object) -> NoReturn:
        raise QBDError(
            "Models with levels or regimes need Numba's compiler, which NUMBA_DISABLE_JIT has switched off. "
            "Unset that environment variable, and start Python again."
        )

    return raise_jit_disabled if numba.config.DISABLE_JIT else numba.extending.intrinsic(definition)


def kernel[**Arguments, Returned](function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile code that allocates nothing, without the reference counts that would slow its loops."""
    return compile_cached(function, _nrt=False)


def fused_kernel[**Arguments, Returned](function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a `kernel` whose sums may be reordered and fused. Its values must never be infinite or NaN."""
    return compile_cached(function, _nrt=False, fastmath=True)


def _is_package_function(compile_event: event.Event) -> bool:
    return (compile_event.data["dispatcher"].py_func.__module__ or "").startswith("dendropy_qbd.")


class _CompilationNotifier(event.Listener):
    """Prints one message when compilation starts. Numba raises this event only on a cache miss."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and _is_package_function(started):
            self.announced = True
            print("dendropy_qbd: compiling for this machine (up to a minute, once for each method)", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        """Required by Numba's interface."""


class _CollectorPause(event.Listener):
    """Disables the garbage collector, which would repeatedly traverse the millions of objects of a compilation."""

    _depth, _paused = 0, False  # Numba compiles under one lock, which also guards these.

    def on_start(self, started: event.Event) -> None:
        if not self._depth and _is_package_function(started) and gc.isenabled():
            self._paused = True
            gc.disable()
        self._depth += 1

    def on_end(self, ended: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if self._paused and not self._depth:
            self._paused = False
            gc.enable()


event.register("numba:compile", _CompilationNotifier())
event.register("numba:compile", _CollectorPause())
