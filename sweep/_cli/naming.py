"""Where a job's store goes. Jobs that differ never share one unless told to."""

import hashlib
import json
import re
from typing import Any

from .. import _dataset
from .._input import words
from .._request import Request
from .config import Invocation, Settings

# Overrides of these change what is computed, and so the name of the default store.
_DEFINING = ("model", "grid", "points", "outputs", "method", "seed", "samples", "optimize")


def _lookup(settings: Settings, key: str) -> Any:
    found: Any = settings
    for part in key.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return found


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def _default(invocation: Invocation, settings: Settings, request: Request) -> str:
    name = settings.get("study", request.model.name.split()[0])
    changed = any(o.key.startswith(_DEFINING) and not o.swept for o in invocation.overrides)
    aimed = any(words.switch(settings.get(key, False), key) for key in ("extend", "overwrite"))
    suffix = f"-{_digest(_dataset.resolved(request))}" if changed and not aimed else ""
    return f"results/{invocation.file.stem if invocation.file else name}{suffix}.zarr"


def store_path(invocation: Invocation, settings: Settings, request: Request) -> str:
    def fill(match: re.Match[str]) -> str:
        value = _lookup(settings, match[1])
        if value is None:
            raise ValueError(f"store may refer only to keys that are set, got {match[0]}")
        return str(value)

    if not isinstance(given := settings.get("store", ""), str):
        raise ValueError(f"store must be a path or a URL, got {words.brief(given)}")
    store = re.sub(r"\$\{(.*?)\}", fill, given).rstrip("/") or _default(
        invocation, settings, request
    )
    # In a multirun, the values that the path does not show yet are added to it.
    swept = (o.key for o in invocation.overrides if o.swept and o.key != "store")
    values = {key: _lookup(settings, key) for key in swept if f"${{{key}}}" not in given}
    if not values:
        return store
    label = ",".join(f"{key.split('.')[-1]}={value}" for key, value in values.items())
    label = label if re.fullmatch(r"[\w=,.+-]{,80}", label) else _digest(values)
    return f"{store.removesuffix('.zarr')}-{label}.zarr"
