"""All that shapes a compiled program, besides the function and its arguments."""

import functools
import importlib.metadata
import itertools
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .identity import fingerprint

# The kernels, and the engine around them. In an editable install they are folders side by side.
_FOLDERS = (Path(__file__).parents[1], Path(str(sys.modules["clogsweep"].__file__)).parent)

# JAX's settings that say only where things go, or what is reported.
_NO_EFFECT = re.compile("cache|log|dump|traceback|default_device|platform")


def _source_files() -> dict[Path, tuple[int, int]]:
    """Each file with its time and size."""
    found = {}
    for folder in _FOLDERS:
        for path in sorted(folder.rglob("*.py")):
            status = path.stat()
            found[path] = status.st_mtime_ns, status.st_size
    return found


_AS_IMPORTED = _source_files()


def source_is_as_imported() -> bool:
    """False once a file has been edited, since the files then no longer say what is running."""
    return bool(_AS_IMPORTED) and _source_files() == _AS_IMPORTED


@functools.cache
def _source() -> str:
    return fingerprint(np.frombuffer(path.read_bytes(), np.uint8) for path in _AS_IMPORTED)


@functools.cache
def processor() -> str:
    """Its model and instructions. Where those cannot be read, code stays on this one machine."""
    try:
        with Path("/proc/cpuinfo").open() as file:  # a blank line ends the first core's part
            first = "".join(itertools.takewhile(str.strip, file))
    except OSError:
        first = ""
    described = r"^(?:vendor_id|cpu family|model|flags|Features|CPU \w+)\s*:.*"
    found = re.findall(described, first, re.MULTILINE)
    has_instructions = any(line.startswith(("flags", "Features")) for line in found)
    return f"{platform.machine()} {found if has_instructions else platform.uname()}"


@functools.cache
def _scipy() -> str:
    """It orders the states of a large chain."""
    return importlib.metadata.version("scipy")


def describe(device: Any) -> list[str]:
    """Texts that are the same in two processes only if both would compile the same code."""
    settings = {key: x for key, x in jax.config.values.items() if not _NO_EFFECT.search(key)}
    flags = os.environ.get("XLA_FLAGS", "")
    versions = f"{sys.version} {jax.__version__} {jaxlib.__version__} {np.__version__}"
    hardware = f"{device.client.platform_version} {device.device_kind} {device.id}"
    software = [_source(), versions, _scipy(), str(sorted(settings.items())), flags]
    return [*software, processor(), hardware]
