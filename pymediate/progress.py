"""One progress bar for a whole call, shown once the call has lasted long enough to need it."""

from __future__ import annotations

import io
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 1.5  # seconds before the bar appears
_TICK = 0.25  # seconds between its updates


class _Bar:
    """The time passed, and where the work can be counted, how much of it is done."""

    def __init__(self, label: str) -> None:
        self._label, self._start = label, time.monotonic()
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._count: tuple[str, int] | None = None
        self._done = 0
        self._line: Any = None
        # A thread, because one fit of a large model gives no occasion to report.
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def _tick(self) -> None:
        delay = PATIENCE
        while not self._finished.wait(delay):
            self.show()
            delay = _TICK

    def show(self) -> None:
        from tqdm import tqdm

        with self._lock:
            if self._line is None and self._count:
                label, total = self._count
                self._line = tqdm(None, label, total, False, unit="draw", initial=self._done)
            elif self._line is None:
                self._line = tqdm(None, self._label, leave=False, bar_format="{desc}")
            if self._count:
                self._line.n = self._done
            else:
                passed = tqdm.format_interval(time.monotonic() - self._start)
                self._line.desc = f"{self._label}: working [{passed}]"
            self._line.refresh()

    def count(self, work: tuple[str, int] | None) -> None:
        with self._lock:
            self._count, self._done = work, 0
        self.erase()

    def advance(self, done: int) -> None:
        self._done += done

    def erase(self) -> None:
        with self._lock:
            if self._line is not None:
                self._line.close()
                self._line = None

    def finish(self) -> None:
        self._finished.set()
        self._ticker.join()
        self.erase()


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    """Whether stderr is a terminal, or the stream of a notebook or an editor: no file or pipe."""
    if isinstance(sys.stderr, io.TextIOWrapper):
        return not sys.stderr.closed and sys.stderr.isatty()
    return sys.stderr is not None


@contextmanager
def waiting(label: str, progress: bool | str) -> Iterator[None]:
    """A wait of unknown length. Within another, it shares that one's bar."""
    if not progress or _current.get() or (progress == "auto" and not _is_watched()):
        yield
        return
    bar = _Bar(label)
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
        bar.finish()


@contextmanager
def counting(label: str, total: int, progress: bool | str) -> Iterator[Callable[[int], None]]:
    """A wait for ``total`` draws; it yields the function that counts them."""
    with waiting(label, progress):
        bar = _current.get()
        if not progress or bar is None:
            yield lambda done: None
            return

        def advance(done: int) -> None:
            bar.advance(done)
            if progress != "auto":
                bar.show()

        bar.count((label, total))
        try:
            advance(0)
            yield advance
        finally:
            bar.count(None)


def make_way() -> None:
    """Clear the line, for a message."""
    if bar := _current.get():
        bar.erase()
