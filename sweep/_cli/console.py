"""How the command speaks: warnings in one line, any console's alphabet, and Ctrl-C at once."""

import codecs
import contextlib
import io
import logging
import os
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

from .._system.progress import say

# Seconds that an interrupted command has to release its lock and remove half-written files.
_GRACE = 1.2

INTERRUPTED = 130


def complain(message: object) -> None:
    say(f"clogsweep: {' '.join(str(message).split())}", sys.stderr)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        complain(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning, module=r"(clogsweep|jax)\b")
        warnings.showwarning = show
        yield


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """`lambda` for λ, and so on."""
    assert isinstance(error, UnicodeEncodeError)
    char = error.object[error.start]
    name = unicodedata.name(char, "").replace("LAMDA", "LAMBDA")
    word = name.split()[-1].lower() if name.startswith("GREEK") else None
    return word or {"∞": "inf", "×": "x", "−": "-"}.get(char, ascii(char)[1:-1]), error.start + 1


def leave(status: int) -> NoReturn:
    """End the process without waiting for threads that XLA still holds."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    os._exit(status)


def take_over(farewell: str) -> None:
    """Set up a process that is the command's own."""
    # Leaving in haste leaves semaphores to multiprocessing's tracker, which frees them and warns.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    # Once one chunk has failed, asyncio reports each read that Zarr had begun beside it.
    logging.getLogger("asyncio").disabled = True
    codecs.register_error("clogsweep", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="clogsweep")

    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGINT, lambda *_: leave(INTERRUPTED))
        silence(farewell)
        threading.Timer(_GRACE, leave, [INTERRUPTED]).start()  # a library may swallow the error
        raise KeyboardInterrupt

    main = threading.current_thread() is threading.main_thread()
    if main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)


def silence(farewell: str) -> None:
    """Have the last word, since libraries that are cut short print tracebacks."""
    with contextlib.suppress(Exception):
        complain(farewell)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
