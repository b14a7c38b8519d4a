"""The entry point: it runs a command, and turns whatever stops it into one message."""

import _thread
import errno
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from hazardzoo.cli.parser import FAILED, INTERRUPTED, parser
from hazardzoo.errors import ConvergenceWarning, HazardzooError, ModelWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        given = parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    signals: list[int] = []
    try:
        with _interruptible(signals), _plain_output():
            # Importing `commands` is what loads PyMC.
            module = {"init": "samples", "warm": "warming"}.get(given.command, "commands")
            status = getattr(import_module(f"hazardzoo.cli.{module}"), given.command)(given)
            sys.stdout.flush()
            return int(status)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (Exception, KeyboardInterrupt) as error:
        if given.traceback:
            raise
        # Compiled code and imports can turn an interrupt into some other error.
        if signals or isinstance(error, KeyboardInterrupt):
            print("\nhazardzoo: interrupted. No file is left half written.", file=sys.stderr)
            return 128 + signals[0] if signals else INTERRUPTED
        print(f"hazardzoo: error: {_explained(error)}", file=sys.stderr)
        return FAILED


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = " Any earlier file is unchanged. Free some space, or write elsewhere." * full
        return f"{where}{error.strerror}.{remedy}"
    if isinstance(error, HazardzooError | OSError | ImportError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Take fewer draws, or fit a smaller model."
    reason = str(error).strip().partition("\n")[0].rstrip(".")
    return f"Unexpected {type(error).__name__}: {reason}. Add --traceback to see where it arose."


@contextmanager
def _interruptible(signals: list[int]) -> Iterator[None]:
    """Make Ctrl-C and a scheduler's SIGTERM unwind the stack, so that partial files are removed."""

    def stop(number: int, _frame: Any) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    def swallowed(unraisable: Any) -> None:
        # An interrupt that lands in a compiler's callback is dropped, so send it again.
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main).start()
        elif not signals:
            earlier_hook(unraisable)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    earlier_hook, sys.unraisablehook = sys.unraisablehook, swallowed
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def _plain_output() -> Iterator[None]:
    """Show each warning once and without source code, and need no screen for plots."""
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"hazardzoo: warning: {message}", file=sys.stderr)

    os.environ["MPLBACKEND"] = "agg"
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        # The commands print the diagnostics themselves.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ModelWarning)
        yield
