"""`clogsweep.models`: the models, their outputs, and the studies."""

from importlib import resources
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._define import Defined
    from ._schedule import Schedule
    from .kernels._chain import Chain


class _Text(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def columns(rows: list[tuple[str, str]], indent: str = "") -> list[str]:
    width = max(len(left) for left, _ in rows)
    return [f"{indent}{left:{width}}  {right}".rstrip() for left, right in rows]


def studies() -> dict[str, str]:
    """Each study's name, and the comment that opens its file."""
    files = (resources.files("clogsweep.conf") / "study").iterdir()
    return {
        file.name.removesuffix(".yaml"): file.read_text("utf-8").split("\n")[1].lstrip("# ")
        for file in sorted(files, key=lambda file: file.name)
    }


def _described(model: Any, in_full: bool) -> list[str]:
    defaults = {k: v for kernel in model.outputs.values() for k, v in kernel.defaults.items()}
    keys = (f"{k}={defaults[k]:g}" if k in defaults else k for k in model.parameters)
    simulated = model.simulated.outputs if model.simulated else {}
    rows = []
    for output, kernel in model.outputs.items():
        mark = "*" if output in simulated else ""
        needs = f" ({', '.join(kernel.parameters)})" if in_full else ""
        formula = kernel.label.attrs.get("formula")
        rows.append(
            (output + mark, (f"= {formula}" if formula else kernel.label.long_name) + needs)
        )
    return [
        f"{model.name}: {model.summary}",
        f"  parameters: {', '.join(keys)}",
        *columns(rows, "    "),
        "",
    ]


def models(model: "str | Chain | Schedule | Defined | None" = None) -> str:
    """The models with their parameters and outputs, and the studies, as the command lists them.

    Args:
        model: One model's name or a `Chain`, to list it alone with the parameters of each output.

    Examples:
        >>> print(clogsweep.models("erlang").splitlines()[0])
        erlang: the M/M/N/N loss queue, which fills but never blocks
    """
    from ._execute.devices import on_the_host
    from ._request import MODELS, find_model

    with on_the_host():
        chosen = [find_model(model, {})] if model else MODELS.values()
    lines = [line for found in chosen for line in _described(found, bool(model))]
    if any(found.simulated for found in chosen):
        lines.append("* also with method=simulate")
    lines += [
        "For an output A and a real parameter X there are dA_dX, X_at_max_A and max_A_over_X.",
        "For any parameter X there is X_where_A, the smallest X at which A reaches `level`.",
    ]
    lines += [] if model else ["", "studies:", *columns(list(studies().items()), "  ")]
    return _Text("\n".join(lines))
