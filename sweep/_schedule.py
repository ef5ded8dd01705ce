"""`clogsweep.Schedule`: a model whose rates change from one stage of time to the next."""

import json
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ._define import Defined
from ._execute.devices import on_the_host
from ._input import parse
from ._input.stages import must_be_real, read_stages
from ._request import MODELS, Source, find_model, for_one_run
from .kernels._chain import Chain
from .kernels._core.identity import Digest
from .kernels._core.signatures import rules_of
from .kernels._markov.chains.stages import Stages, running_sums
from .kernels._model import Model, scheduled

# A store lists up to this many stages, and keeps a digest of more.
_MOST_LISTED = 200


class _ForOneRun(NamedTuple):
    source: str | Source
    stages: Stages
    record: Digest

    def _model(self, grid: Mapping[str, np.ndarray], wanted: Collection[str] = ()) -> Model:
        base = find_model(self.source, scheduled.base_grid(self.stages, grid), wanted)
        for key in self.stages.settings:
            if base.parameters[key].whole:  # which only this grid may have shown
                raise ValueError(must_be_real(key, base.parameters[key]))
        return scheduled.model(base, self.stages, self.record)


class Schedule:
    """A Markov model whose rates change in stages, to pass to `run`, `optimize` or `fit`.

    At the edge of a stage the new rates hold. With `repeat`, a mean without `t` is its average over
    a period, once the cycle has settled.

    Args:
        model: `circular`, `erlang`, `bundle`, a `Chain`, or one of those from `define`.
        stages: A list of them, or anything else that `points` takes. A stage has a `duration`, or
            its starting time `t`, and sets any real parameters. The others keep the grid's values.
            An entry is a number, or the name of a parameter, which may be a new one.
        repeat: Go through the stages again and again. Otherwise the last goes on for ever.

    Raises:
        ValueError: On a bad stage, which it names.

    Examples:
        >>> rush = clogsweep.Schedule("erlang", [{"duration": 1, "lam": "peak"}, {"lam": 0}])
        >>> found = clogsweep.run(rush, {"peak": 3, "mu": 1, "N": 50}, "cumulative_throughput")
        >>> print(f"{found.cumulative_throughput:.6f}")
        3.000000
    """

    def __init__(self, model: str | Chain | Defined, stages: Any, repeat: bool = False) -> None:
        with on_the_host():
            base = find_model(model, {})
        declared = scheduled.declared_by(base)
        if not scheduled.can_be_staged(base):
            able = (name for name, known in MODELS.items() if scheduled.can_be_staged(known))
            raise ValueError(
                f"a schedule's model must be {', '.join(able)} or a Chain, got {base.name}"
            )
        self._source, repeat = model, parse.switch(repeat, "repeat")
        self._stages = read_stages(stages, repeat, rules_of(declared), base.outputs, base.name)
        self._record = _record(self._stages)

    def _for_one_run(self) -> _ForOneRun:
        return _ForOneRun(for_one_run(self._source), self._stages, self._record)


def _record(stages: Stages) -> Digest:
    """The arguments as JSON, or a digest in place of very many stages."""

    def with_sums_of(bits: int) -> str:
        edges = stages.edges
        if stages.has_summed_edges:
            edges = running_sums(stages.durations.numbers, bits)
        digest = stages.digest_with(edges)[:16]
        return f"{len(stages)} stages, repeat={stages.repeat}, SHA-256 {digest}"

    if len(stages) > _MOST_LISTED:
        # The store format fixes the digest of edges that are summed in a long double. That has 64
        # bits on x86, and a store from another processor is recognised by the second digest.
        return Digest(with_sums_of(64), with_sums_of(np.finfo(np.longdouble).nmant + 1))
    columns = {"duration": stages.durations} | dict(sorted(stages.settings.items()))
    listed = {key: list(map(column.entry, range(len(stages)))) for key, column in columns.items()}
    return Digest.text(json.dumps({"stages": listed, "repeat": stages.repeat}))


def recorded_schedule(request: Mapping[str, Any]) -> dict[str, Any] | None:
    """The `stages` by columns, and `repeat`, if the record of a request lists them."""
    text = request.get("definition", {}).get("schedule", "")
    return json.loads(text) if text.startswith("{") else None
