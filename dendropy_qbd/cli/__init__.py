"""The command line. Results go to standard output; progress, warnings and errors to standard error."""

import contextlib
import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Sequence

from dendropy_qbd._utils.errors import QBDError, QBDWarning
from dendropy_qbd._utils.workers import resolve_seed
from dendropy_qbd.inference.intervals import Calibration
from dendropy_qbd.reporting.result import OutputOptions, list_files, list_printed_texts
from dendropy_qbd.reporting.sections import Message

from .arguments import build_parser
from .commands import COMMANDS
from .output_directory import OutputDirectory

_REPLICATES = 200
_EXIT_FAILURE = 1
# As shells report them: 128 plus the number of the signal.
_EXIT_INTERRUPTED = 130
_EXIT_BROKEN_PIPE = 141


def _print_message(kind: str, message: object) -> None:
    print(f"dendropy-qbd: {kind}: {message}", file=sys.stderr)


def _configure_encoding(stream: io.TextIOWrapper) -> None:
    """Use UTF-8 for a pipe or file, as for all outputs. A terminal keeps its encoding, and escapes what it lacks."""
    stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def _build_output_options(arguments: Namespace) -> OutputOptions:
    calibration = None
    if arguments.calibrated:
        calibration = Calibration(_REPLICATES, resolve_seed(arguments.seed, 0), arguments.jobs)
    return OutputOptions(
        is_command=True,
        calibration=calibration,
        adequacy=bool(arguments.adequacy),
        against=arguments.against,
        progress=arguments.progress,
    )


def _run_command(arguments: Namespace) -> None:
    """Run the analysis, print its result, and write the files of `--out`."""
    command, output_directory = arguments.command, None
    if arguments.out is not None:
        output_directory = OutputDirectory(arguments, command.list_required_files(arguments))
    result, options = command.run(arguments), _build_output_options(arguments)
    texts = list_printed_texts(result, options)
    try:
        print(next(texts), flush=True)
    finally:  # Write the files even if stdout is closed, as by `head`.
        if output_directory:
            output_directory.write_files(list_files(result, options))
    for text in texts:
        if not isinstance(text, Message):
            print(text)
        elif not output_directory:  # Otherwise it was printed with the files.
            print(text.text, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            _configure_encoding(stream)
    arguments = build_parser(COMMANDS).parse_args(argv)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", QBDWarning)
        warnings.showwarning = lambda message, *_, **__: _print_message("warning", message)
        if threading.current_thread() is threading.main_thread():  # So that SIGTERM also runs the cleanup.
            previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, previous_handler)
        try:
            _run_command(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _EXIT_BROKEN_PIPE
        except (QBDError, OSError) as error:
            _print_message("error", error)
            return _EXIT_FAILURE
        except MemoryError:
            _print_message("error", "Out of memory. Use fewer levels or regimes, a subtree, or --jobs 1.")
            return _EXIT_FAILURE
        except KeyboardInterrupt:
            _print_message("interrupted", "the outputs are either unchanged or complete.")
            return _EXIT_INTERRUPTED
    return 0
