"""Says on standard error what a slow step is doing, and stays silent about quick ones."""

import sys
import threading
from collections.abc import Iterator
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
