"""The commands other than running a sweep. Each imports only what it needs."""

import math
from pathlib import Path

from .. import _catalogue
from .._input import parse
from .._system.progress import say, stage


def _pairs(settings: list[str]) -> dict[str, str]:
    odd = [word for word in settings if "=" not in word]
    if odd:
        raise ValueError(f"expected KEY=VALUE, got {odd[0]!r}")
    return dict(word.split("=", 1) for word in settings)


def models(model: str | None) -> None:
    say(_catalogue.models(model))


def info(store: str, verify: bool) -> int:
    from .._store import journal, reading
    from .._store.address import find_folder
    from .._store.finding import read_layout
    from .._store.layout import dims_of

    layout = read_layout(find_folder(store).claimed())
    faults = reading.verify(layout) if verify else []
    request, progress = layout.request, reading.progress(layout)
    done, total = map(sum, zip((0, 0), *progress.values(), strict=True))
    state = "finished" if done == total else f"unfinished, {100 * done // total}%"
    rows = [
        ("store", f"{layout.folder} (format {layout.provenance['format']})"),
        ("state", f"{state}: {done:,} of {total:,} tiles"),
        ("model", f"{request['model']}, {request['method']}" if request["model"] else "unknown"),
    ]
    if layout.inferred:
        rows.insert(2, ("", "a plain dataset, copied or rewritten by another program"))
    if layout.folder.read(journal.JOURNAL):
        rows.insert(2, ("", "a change is under way, or was cut short and can be run again"))
    for part in ("grid", "points", "defaults", "definition"):
        rows += [
            ("" if i else part, f"{key} = {parse.brief(x) if isinstance(x, list) else x}")
            for i, (key, x) in enumerate(request[part].items())
        ]
    if layout.carried:
        rows.append(("carried", ", ".join(layout.carried)))
    for i, (name, (finished, tiles)) in enumerate(progress.items()):
        node = layout.nodes[name]
        dims, points = ", ".join(dims_of(node)), math.prod(node["shape"])
        count = f"{parse.counted(points, 'point')}, {finished:,} of {tiles:,} tiles"
        rows.append(("" if i else "outputs", f"{name}({dims}): {count}"))
    for used in layout.provenance["environments"]:
        versions = ", ".join(f"{name} {version}" for name, version in used["versions"].items())
        rows.append(("made with", f"{versions}; on {used['device']}"))
    if verify:
        remedy = "run the store's command again to recompute"
        verdict = f"{len(faults)} bad; {remedy}" if faults else "all good"
        rows += [("chunks", verdict), *(("", fault) for fault in faults[:20])]
    say("\n".join(_catalogue.columns(rows)))
    return 1 if faults else 0


def plot(
    store: str, file: Path | None, settings: list[str], partial: bool, overwrite: bool
) -> None:
    from .._pictures import canvas, picture, sorted_keys
    from .._store.reading import open as open_store

    if file and file.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"a picture's name must end in .png, .pdf or .svg, got {file}")
    keys, dataset, chain = _pairs(settings), open_store(store, partial), None
    if "chain" in keys and "chain" not in dataset.coords:
        from . import chain_file

        chain = chain_file.load(keys.pop("chain"))
    trusted = chain is None and not partial
    output, figure = picture(dataset, sorted_keys(keys, dataset), chain, trusted)
    file = file or picture_path(store, f"-{output}")
    if not (overwrite or canvas.is_ours(file)):
        raise ValueError(f"{file} exists; choose another name with -o, or pass --overwrite")
    canvas.save(figure, file)
    say(file)


def picture_path(store: str, suffix: str = "") -> Path:
    """A picture goes beside a local store, and under results/ for one at a URL."""
    from .._store.address import find_folder
    from .._store.local import LocalFolder

    folder, path = find_folder(store), Path(store).expanduser()
    if not isinstance(folder, LocalFolder):
        path = Path("results", Path(store).name) if "://" in store else Path(store).with_suffix("")
    elif "://" in store or path.name in ("", ".."):
        path = folder.path
    stem = path.name.removesuffix(".zarr").replace("*", "all").replace("?", "_")
    return path.with_name(f"{stem}{suffix}.png")


def export(store: str, file: Path, settings: list[str], partial: bool, overwrite: bool) -> None:
    from .._results.export import export as write
    from .._results.selection import select
    from .._store.reading import open as open_store

    given, dataset = _pairs(settings), open_store(store, partial)
    wanted = given.pop("outputs", None) or given.pop("output", None)
    dataset = select(dataset, given)
    if wanted:
        known = list(map(str, dataset))
        names = [parse.choice(name, known, "output") for name in parse.names(wanted, "outputs")]
        dataset = dataset[names]
    with stage("exporting"):
        files = write(dataset, file, overwrite)
    say("\n".join(map(str, files)))


def figures(folder: Path, overwrite: bool) -> None:
    from .._pictures.paper import draw_figures

    for path in draw_figures(folder, overwrite):
        say(path)


def compile(models: list[str]) -> None:
    from .._execute.ahead import compile_ahead
    from ..kernels import _MODELS as MODELS

    for name in dict.fromkeys([parse.choice(name, MODELS, "MODEL") for name in models] or MODELS):
        count, new = compile_ahead(MODELS[name])
        say(f"{name}: {parse.counted(count, 'program')} in the cache, of which {new:,} new")


def cache(clear: bool) -> None:
    from .._plan.budget import size
    from ..kernels._core import cache as programs

    folder = programs.location()
    if folder is None:
        say(f"the cache is turned off by {programs.VARIABLE}")
        return
    if clear:
        programs.clear(folder)
    sizes = [status.st_size for status in programs.entries(folder).values()]
    held = f"{parse.counted(len(sizes), 'program')}, {size(sum(sizes))}"
    say(f"{folder}: {held} of at most {size(programs.MOST_BYTES)}")
    if programs.usable_folder() is None:
        say("it is not used: it must be a folder that you own, and that nobody else can write to")
