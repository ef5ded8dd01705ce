"""Writing a result file whole or not at all, and saying why if it fails."""

import contextlib
import errno
import uuid
from collections.abc import Iterator
from pathlib import Path


class StoreError(OSError):
    """A failure to read or write, whose message already names the place and the remedy."""


@contextlib.contextmanager
def writing(place: object, then: str = "and try again") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, StoreError):
            raise
        remedies = dict.fromkeys((errno.ENOSPC, errno.EDQUOT), "free some space on its disk")
        remedy = remedies.get(error.errno, "check that its disk is there and can be written to")
        failure = StoreError(f"cannot write {place}: {error.strerror}; {remedy}, {then}")
        failure.errno = error.errno
        raise failure from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` if the block ends well."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
