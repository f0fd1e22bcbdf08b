"""Progress bars, and the propagation of Ctrl-C to workers."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

lazy from tqdm import tqdm

from .cancellation import Cancelled, raise_if_cancelled

_DELAY_SECONDS = 2


class ProgressMonitor:
    """Worker threads report progress to it and poll it for cancellation. Other processes get an empty one."""

    def __init__(self, bar: tqdm | None = None, parent: ProgressMonitor | None = None) -> None:
        self._bar = bar
        self._parent = parent
        self._active_steps: list[str] = []
        self._lock = threading.Lock()
        self.cancelled = False

    def create_child(self) -> ProgressMonitor:
        """Return a monitor for work within one step, whose own steps are not counted."""
        return ProgressMonitor(parent=self)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ProgressMonitor, ()

    def report_progress(self, finished: int = 0) -> None:
        raise_if_cancelled()
        if self.cancelled:
            raise Cancelled
        if self._parent is not None:
            self._parent.report_progress()
        if self._bar is not None:
            self._bar.update(finished)

    @contextmanager
    def run_step(self, name: str) -> Iterator[None]:
        """Show `name` on the bar while one expected step runs. Several may run at once."""
        self._update_label(name, is_starting=True)
        try:
            yield
        finally:
            self._update_label(name, is_starting=False)
        self.report_progress(1)

    def _update_label(self, name: str, *, is_starting: bool) -> None:
        with self._lock:
            (self._active_steps.append if is_starting else self._active_steps.remove)(name)
            if self._bar is not None:
                self._bar.set_postfix_str(", ".join(self._active_steps), refresh=is_starting and not self._bar.delay)

    def add_steps(self, step_count: int) -> None:
        if self._bar is not None:
            self._bar.total = (self._bar.total or 0) + step_count


def _is_interactive() -> bool:
    in_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    in_notebook = "ipykernel" in sys.modules
    return in_terminal or in_notebook


@contextmanager
def open_monitor(description: str, unit: str, progress: bool | None) -> Iterator[ProgressMonitor]:
    """Yield a monitor. By default its bar appears after two seconds, in a terminal or a notebook."""
    bar = None
    if progress or (progress is None and _is_interactive()):
        bar = tqdm(
            desc=description,
            unit=unit,
            delay=0 if progress else _DELAY_SECONDS,
            miniters=0,
            smoothing=0,
            leave=False,
            file=sys.stderr,
        )
    # TQDM_DISABLE leaves a bar partly initialized.
    monitor = ProgressMonitor(None if bar is None or bar.disable else bar)
    try:
        yield monitor
    finally:
        monitor.cancelled = True
        if bar is not None:
            bar.close()
