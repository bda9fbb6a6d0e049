"""Says on standard error what a slow step is doing, and stays silent about quick ones."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PATIENCE_SECONDS = 2.0

_shown = ContextVar("shown", default=True)


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """Silence the steps inside the block unless `progress` is true."""
    token = _shown.set(progress and _shown.get())
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Print `doing` if the block is still running after two seconds."""
    if not _shown.get():
        yield
        return
    timer = threading.Timer(PATIENCE_SECONDS, lambda: print(f"{doing} …", file=sys.stderr))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def counting(noun: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Give a function to call after each further item; it says how many are done, now and then."""
    shown, first, began = _shown.get(), done, time.monotonic()
    # A terminal or a notebook rewrites one line; a log file gets few.
    rewrites = sys.stderr.isatty() or "ipykernel" in sys.modules
    due, spoke = began + PATIENCE_SECONDS, False

    def count() -> None:
        nonlocal done, due, spoke
        done, now = done + 1, time.monotonic()
        if shown and (now >= due or (spoke and done == total)):
            seconds = (now - began) / (done - first) * (total - done)
            left = f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
            line = f"{done:,} of {total:,} {noun}" + (f", about {left} left" * (done < total))
            print(f"\r{line:<60}" if rewrites else f"{line}\n", end="", file=sys.stderr, flush=True)
            due, spoke = now + (0.5 if rewrites else 30), True

    try:
        yield count
    finally:
        if spoke and rewrites:
            print(file=sys.stderr)
