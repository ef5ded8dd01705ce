"""Where a job's store goes. Jobs that differ never share one unless told to."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from .._input import parse
from .._request import Request
from .._results import labels
from .._store.address import find_folder
from .._update.compare import distance
from .config import Invocation, Settings

# Overrides of these change what is computed, and so the name of the default store.
_DEFINING = (
    "model",
    "chain",
    "grid",
    "points",
    "outputs",
    "method",
    "seed",
    "samples",
    "optimize",
    "fit",
    "schedule",
    "define",
)


def _lookup(settings: Settings, key: str) -> Any:
    found: Any = settings
    for part in key.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return found


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def _default(invocation: Invocation, settings: Settings, request: Request, record: Any) -> str:
    name = settings.get("study", request.model.name.split()[0])
    name = str(settings.get("chain", name)).rpartition(":")[2]
    changed = any(o.key.startswith(_DEFINING) and not o.swept for o in invocation.overrides)
    stem = f"results/{invocation.file.stem if invocation.file else name}"
    extend, overwrite = (parse.switch(settings.get(k, False), k) for k in ("extend", "overwrite"))
    plain, own = f"{stem}.zarr", f"{stem}-{digest(record or labels.resolved(request))}.zarr"
    if not (extend or overwrite):
        return own if changed else plain
    if Path(plain).exists() or any(override.swept for override in invocation.overrides):
        return plain
    if Path(own).exists():
        return own
    pattern = re.compile(rf"{re.escape(stem)}-[0-9a-f]{{8}}\.zarr")
    others = sorted(filter(pattern.fullmatch, map(Path.as_posix, Path("results").glob("*.zarr"))))
    if not (extend and others):
        return plain
    fits = {store: distance(find_folder(store), request) for store in others}
    for closeness in (0, 1):
        fitting = [store for store in others if fits[store] == closeness]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            break
    raise ValueError(
        f"extend needs store= to say which store to extend, since there is no {plain}; there "
        f"{'are' if len(others) > 1 else 'is'} {', '.join(others)}"
    )


def store_path(
    invocation: Invocation, settings: Settings, request: Request, record: Any = None
) -> str:
    """`record` is what tells the job from others, if that is more than its request."""

    def fill(match: re.Match[str]) -> str:
        value = _lookup(settings, match[1])
        if value is None:
            raise ValueError(f"store may refer only to keys that are set, got {match[0]}")
        return str(value)

    given = settings.get("store", "")
    if not isinstance(given, str):
        raise ValueError(f"store must be a path or a URL, got {parse.brief(given)}")
    store = re.sub(r"\$\{(.*?)\}", fill, given).rstrip("/")
    store = store or _default(invocation, settings, request, record)
    # In a multirun, the values that the path does not show yet are added to it.
    swept = (o.key for o in invocation.overrides if o.swept and o.key != "store")
    values = {key: _lookup(settings, key) for key in swept if f"${{{key}}}" not in given}
    if not values:
        return store
    label = ",".join(f"{key.split('.')[-1]}={value}" for key, value in values.items())
    label = label if re.fullmatch(r"[\w=,.+-]{,80}", label) else digest(values)
    return f"{store.removesuffix('.zarr')}-{label}.zarr"
