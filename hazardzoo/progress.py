"""Progress bars for long work."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

# Compiling starts deep inside other work, and is announced if that work's own progress is.
_SHOWN = ContextVar("shown", default=False)


@contextmanager
def announcing(show: bool) -> Iterator[None]:
    """Show any compiling within the block, if this or an enclosing block asks for that."""
    token = _SHOWN.set(show or _SHOWN.get())
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def progress(
    description: str, total: int | None = None, *, show: bool = True, delay: float = 2.0
) -> Iterator[tqdm]:
    """Give a bar on standard error that appears once the work has taken `delay` seconds."""
    bar = tqdm(desc=description, total=total, disable=not show, delay=delay, mininterval=0.5)
    with announcing(show), bar:
        yield bar


def compiling(what: str, total: int) -> tqdm:
    """Return a bar with no estimate of the time left, since its steps differ tenfold."""
    layout = "{desc}: {n_fmt}/{total_fmt} [{elapsed}]"
    hidden = not (total and _SHOWN.get())
    return tqdm(desc=f"Compiling {what}", total=total, disable=hidden, bar_format=layout)
