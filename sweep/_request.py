"""What is to be computed, checked and in one spelling."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ._input import axes, parse
from ._input.dataset import as_dataset, read_dataset, scalar_parameters
from ._input.headings import Vocabulary
from ._input.points import POINT as POINT
from ._input.points import Column, Points, read_points
from .kernels import _MODELS as MODELS
from .kernels._core.identity import Digest
from .kernels._core.kernel import Kernel
from .kernels._core.parameters import Parameter
from .kernels._model import Model


class Source(Protocol):
    """Something that makes a model once it has seen the grid and the outputs that are wanted."""

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model: ...


class Axis(NamedTuple):
    values: np.ndarray
    dims: tuple[str, ...]  # none, the parameter's own name, POINT, or those of a Dataset of points


def for_one_run(source: Any) -> str | Source:
    """A model's name in its known spelling, or a `Chain` as its functions give it now."""
    if hasattr(source, "_for_one_run"):
        return source._for_one_run()
    return source if hasattr(source, "_model") else parse.choice(source, MODELS, "model")


def find_model(source: Any, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
    source = for_one_run(source)
    return MODELS[source] if isinstance(source, str) else source._model(grid, wanted)


@dataclass(frozen=True, eq=False)
class Request:
    source: str | Source
    method: str
    axes: dict[str, Axis]
    outputs: tuple[str, ...]
    carried: dict[str, Column] = field(default_factory=dict)  # the points' other columns
    report: str = ""  # how their table was read
    fit: dict[str, Any] = field(default_factory=dict)  # of a fit: its output, data and search

    def __reduce__(self) -> tuple[Any, ...]:
        """What a worker needs."""
        return Request, (self.source, self.method, self.axes, self.outputs)

    @cached_property
    def _exact(self) -> Model:
        grid = {key: axis.values for key, axis in self.axes.items()}
        return find_model(self.source, grid, self.outputs)

    @property
    def model(self) -> Model:
        return _by_method(self._exact, self.method)

    @cached_property
    def kernels(self) -> dict[str, Kernel]:
        return {name: self.model.kernel(name) for name in self.outputs}

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter that the grid may hold."""
        return _parameters(self._exact, self.kernels)

    @cached_property
    def defaults(self) -> dict[str, np.ndarray]:
        """The values in use of the parameters that the grid leaves out."""
        return {
            key: kernel.parameters[key].check(key, value)
            for kernel in self.kernels.values()
            for key, value in kernel.defaults.items()
            if key not in self.axes
        }

    @cached_property
    def identity(self) -> dict[str, Digest]:
        return self.model.identity({key: axis.values for key, axis in self.axes.items()})

    @cached_property
    def sizes(self) -> dict[str, int]:
        each = (zip(dims, values.shape, strict=True) for values, dims in self.axes.values())
        return dict(pair for pairs in each for pair in pairs)

    @cached_property
    def dims_of_a_dataset(self) -> set[str]:
        """Those along which a Dataset of points has paired some parameters."""
        paired = (dims for key, (_, dims) in self.axes.items() if dims not in ((key,), (POINT,)))
        return {dim for dims in paired for dim in dims}


def _by_method(model: Model, method: str) -> Model:
    if method != "simulate":
        return model
    if model.simulated is None:
        able = ", ".join(name for name, known in MODELS.items() if known.simulated)
        raise ValueError(f"method=simulate is for the models {able}, got {model.name}")
    return model.simulated


def _parameters(model: Model, kernels: Mapping[str, Kernel]) -> dict[str, Parameter]:
    found = (model.simulated.parameters if model.simulated else {}) | model.parameters
    return found | {key: p for kernel in kernels.values() for key, p in kernel.parameters.items()}


def find_kernels(model: Model, outputs: Any) -> dict[str, Kernel]:
    wanted = [next(iter(model.outputs))] if outputs is None else parse.names(outputs, "outputs")
    kernels: dict[str, Kernel] = {}
    for name in wanted:
        spelled = None
        with contextlib.suppress(ValueError):
            spelled = model.kernel(name)
        kernel = spelled or model.kernel(parse.match(name, model.names()) or name)
        kernels |= {key: model.kernel(key) for key in (kernel.name, *kernel.label.companions)}
    return kernels


def _checked(
    key: str, values: np.ndarray, parameter: Parameter, points: Points | None
) -> np.ndarray:
    if parameter.whole:  # geomspace gives 7.999999999999999 for 8
        near = np.isclose(values, np.round(values), rtol=1e-14, atol=0)
        values = np.where(near, np.round(values), values)
    fault = parameter.fault(key, values) if points else None
    if points and fault:
        raise ValueError(f"{points.table.place(fault[0])}: {fault[1]}")
    return np.asarray(parameter.check(key, values))


def vocabulary(model: Model, kernels: Mapping[str, Kernel]) -> Vocabulary:
    in_use = {key: None for kernel in kernels.values() for key in kernel.parameters}
    return Vocabulary(_parameters(model, kernels), in_use, _output_test(model, kernels))


def _output_test(model: Model, kernels: Mapping[str, Kernel]) -> Callable[[str], bool]:
    """Any output counts, since a store may be extended by it."""

    def is_output(name: str) -> bool:
        with contextlib.suppress(ValueError):
            return name in kernels or bool(model.kernel(name.removesuffix("_stderr")))
        return False

    return is_output


def _warn_if_paired(grid: Mapping[str, Any], known: Collection[str]) -> None:
    """A DataArray or a Series that runs along another parameter is rarely meant to be crossed."""
    for key, value in grid.items():
        along = getattr(value, "dims", [getattr(getattr(value, "index", None), "name", None)])
        for other in (parse.match(dim, known) or dim for dim in along):
            peers = [k for k, x in grid.items() if k == other or other in getattr(x, "dims", ())]
            peers = [peer for peer in peers if peer != key]
            if key != other and peers:
                warnings.warn(
                    f"{key} runs along {other}, but a grid crosses it with every {peers[0]}; to "
                    f"pair them, give points={{{peers[0]!r}: ..., {key!r}: ...}}",
                    stacklevel=4,
                )
                return


def make_request(
    source: Any, grid: Any, outputs: Any, points: Any, method: Any, **scalars: Any
) -> Request:
    """Check a caller's words. `scalars` are parameters that may be given outside the grid too."""
    method = parse.choice(method, ("exact", "simulate"), "method")
    source = for_one_run(source)
    model = find_model(source, {})
    kernels = find_kernels(_by_method(model, method), outputs)
    known = _parameters(model, kernels)
    if isinstance(grid, Mapping) and "level" in grid and not parse.match("level", known):
        raise ValueError(
            f"level needs an output named <parameter>_where_<output>, got {', '.join(kernels)}"
        )
    for key in model.parser.formulas.keys() & (grid if isinstance(grid, Mapping) else ()):
        formula = model.parser.formulas[key].written
        raise ValueError(f"{key} must not be in the grid, since it is the formula {formula}")
    given = parse.keyed({} if grid is None else grid, known, f"{model.name} parameter", "grid")
    for key, value in scalars.items():
        if value is not None and method != "simulate":
            raise ValueError(f"{key} needs method=simulate, got {key}={value} with method=exact")
        if value is not None and given.setdefault(key, value) is not value:
            raise ValueError(f"{key} must be given once, got it in the grid and beside it")

    table = None
    found: dict[str, Axis] = {}
    carried: dict[str, Column] = {}
    if points is not None:
        words, dataset = vocabulary(model, kernels), as_dataset(points)
        if dataset is not None:
            given = scalar_parameters(dataset, words, given) | given
        if dataset is not None and len(dataset.dims) != 1:  # one of one dimension is a table
            labelled, carried = read_dataset(dataset, words, given)
            found = {key: Axis(*x) for key, x in labelled.items()}
        else:
            table = read_points(points if dataset is None else dataset, words, given)
            found = {key: Axis(x, (POINT,)) for key, x in table.parameters.items()}
            carried = table.carried
    _warn_if_paired(given, known)
    for key, value in given.items():
        if table and key in found:
            raise ValueError(
                f"{key} must be given once, got it in both the grid and the points ({table.report})"
            )
        values = axes.parse(value, key)
        found[key] = Axis(values, (key,) if values.ndim else ())

    known = Request(source, method, found, tuple(kernels)).parameters
    checked = {
        key: Axis(_checked(key, values, known[key], table if dims == (POINT,) else None), dims)
        for key, (values, dims) in found.items()
    }
    request = Request(
        source, method, checked, tuple(kernels), carried, table.report if table else ""
    )
    check_complete(request)
    if model.simulated and method == "exact":
        _check_exact(request, model.simulated)
    return request


def check_complete(request: Request) -> None:
    for name, kernel in request.kernels.items():
        missing = [k for k in kernel.parameters if k not in request.axes | kernel.defaults]
        if missing:
            given = ", ".join(request.axes) or "nothing"
            read = f" ({request.report})" if request.report else ""
            # A slip in a formula makes a new parameter.
            is_new = kernel.parameters[missing[0]].is_sought_below_zero
            close = is_new and parse.nearest(missing[0], [*request.model.outputs, *request.axes])
            hint = f"; did a formula mean {close!r}?" if close else ""
            raise ValueError(
                f"{name} needs {', '.join(missing)} in the grid, which has {given}{read}{hint}"
            )


def _check_exact(request: Request, simulated: Model) -> None:
    """A parameter that only simulation knows must have the value that the formulas assume."""
    for kernel in simulated.outputs.values():
        for key in request.axes.keys() & kernel.defaults.keys() - request.model.parameters.keys():
            other = np.setdiff1d(request.axes[key].values, kernel.defaults[key])
            if other.size:
                raise ValueError(
                    f"{key} must be {kernel.defaults[key]} for the exact {request.model.name} "
                    f"model, got {other[0]}; any other value needs method=simulate"
                )
