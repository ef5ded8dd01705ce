"""One line, on a terminal or in a notebook, with the stage, the time so far and what is left."""

import contextlib
import datetime
import multiprocessing
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

# Seconds before the line first appears, and between redrawings.
_DELAY, _REFRESH = 0.5, 0.2

_lock = threading.RLock()
_stages: list["Stage"] = []
_line: "_Line | None" = None


def _clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds))).removeprefix("0:")


class Stage:
    def __init__(self, name: str, total: int, unit: str = "tiles", is_alone: bool = False) -> None:
        self.name, self.total, self.unit, self.done = name, total, unit, 0
        self.is_alone = is_alone
        self._paced_from: tuple[float, int] | None = None

    def advance(self) -> None:
        """Count a tile. One that waited for another stage, such as compiling, sets no pace."""
        with _lock:
            self.done += 1
            if self._paced_from is None or _stages[-1:] != [self]:
                self._paced_from = time.monotonic(), self.done

    def seconds_left(self) -> float | None:
        if self._paced_from is None:
            return None
        seconds, tiles = time.monotonic() - self._paced_from[0], self.done - self._paced_from[1]
        return seconds / tiles * (self.total - self.done) if tiles >= 4 and seconds > 1 else None


class _Line:
    def __init__(self, terminal: TextIO) -> None:
        self.terminal, self.start, self.width = terminal, time.monotonic(), 0
        threading.Thread(target=self._keep_up, daemon=True).start()

    def _keep_up(self) -> None:
        time.sleep(_DELAY)
        while _line is self:
            with _lock:
                if _line is self:
                    self.draw(self._text())
            time.sleep(_REFRESH)

    def _text(self) -> str:
        text = f"{_stages[-1].name}  {_clock(time.monotonic() - self.start)}"
        counted = next((stage for stage in reversed(_stages) if stage.total), None)
        if counted is None:
            return text
        bar = "#" * (20 * counted.done // counted.total)
        text += f"  [{bar:20}] {counted.done:,}/{counted.total:,} {counted.unit}"
        left = counted.seconds_left()
        return text if left is None else f"{text}, about {_clock(left)} left"

    def draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        with contextlib.suppress(OSError, ValueError):  # the terminal may have gone
            if text or self.width:
                end = "" if text else "\r"  # what is printed next starts on the cleared line
                self.terminal.write(f"\r{text:{self.width}}{end}")
                self.terminal.flush()
        self.width = len(text)


class _NotebookLine(_Line):
    """One output of the cell, which is updated in place and emptied at the end."""

    _output: Any = None

    def draw(self, text: str) -> None:
        shown = {"text/plain": text} if text else {}
        if self._output:
            self._output.update(shown, raw=True)
        elif text:
            self._output = sys.modules["IPython.display"].display(shown, raw=True, display_id=True)


def _begin_line() -> _Line | None:
    if multiprocessing.parent_process():
        return None
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookLine(sys.stderr)
    return _Line(sys.stderr) if sys.stderr and sys.stderr.isatty() else None


@contextlib.contextmanager
def stage(
    name: str, total: int = 0, unit: str = "tiles", is_alone: bool = False
) -> Iterator[Stage]:
    """Say what is being done, from any thread. The latest stage still open is the one shown.

    No stage is shown within one that `is_alone`.
    """
    global _line
    begun = Stage(name, total, unit, is_alone)
    if any(other.is_alone for other in _stages):
        yield begun
        return
    with _lock:
        _stages.append(begun)
        if len(_stages) == 1:
            _line = _begin_line()
    try:
        yield begun
    finally:
        with _lock:
            if begun in _stages:
                at = _stages.index(begun)
                # After Ctrl-C, the stages of abandoned threads end with the outermost one.
                del _stages[at : at + 1 if at else None]
            for other in _stages:
                other._paced_from = None
            if _line and not _stages:
                _line.draw("")
                _line = None


def say(text: object, file: TextIO | None = None) -> None:
    """Print, without running into the line."""
    with _lock:
        if _line:
            _line.draw("")
        print(text, file=file, flush=True)


def note(text: str) -> None:
    """A hint for someone who is watching the line. A script's output stays as it is."""
    with _lock:
        if _line:
            say(text, sys.stderr)
