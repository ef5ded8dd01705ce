"""The stages of a schedule, from a table or a list of them."""

import functools
import keyword
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..kernels._core.parameters import Parameter
from ..kernels._markov.chains.stages import Column, Stages, running_sums
from . import cells, headings, numerals, parse
from .headings import Vocabulary
from .points import read_table, without_summaries
from .table import Table, summary

# Every stage adds its rounding, which at this many is a tenth of the promised error.
MOST_STAGES = 200_000

# A spreadsheet shows about ten digits of a sum of durations.
_AGREEMENT = 1e-9

# Columns that only number the stages, as a user or pandas does.
_NUMBERING = ("stage", "index", "step", "no", "nr", "number", "id", "#", "unnamed: 0")

_TIMING = {"duration": Parameter("duration", 1), "t": Parameter("time t", 1)}
_RESERVED = ("t", "duration", "state", "point", "prominence", "level")

# A number, the name of a parameter, or None where a stage says nothing.
Entry = float | str | None


class _Reader:
    def __init__(
        self, table: Table, rules: Mapping[str, Parameter], taken: Collection[str]
    ) -> None:
        self.table, self.rules, self.taken = table, rules, taken
        self.marks = cells.decimal_marks(table, range(len(table.columns)))

    def place(self, stage: int) -> str:
        where = f"{self.table.place(stage)}, " if self.table.lines else ""
        return f"{where}stage {stage + 1}"

    def _name(self, text: str, key: str) -> str:
        name = parse.match(text, self.rules) or text
        if not name.isidentifier() or keyword.iskeyword(name) or key == "t":
            allowed = "a number" if key == "t" else "a number or the name of a parameter"
            raise ValueError(f"{key} must be {allowed}, got {parse.brief(text)}")
        is_whole = name in self.rules and self.rules[name].whole
        if is_whole or (
            name in (*_RESERVED, *self.taken) and (name in _TIMING or name not in self.rules)
        ):
            raise ValueError(f"{key} must name a real parameter, or a new one, got {name!r}")
        return name

    def _entry(self, key: str, cell: Any) -> Entry:
        parse.refuse_times(cell, key)
        if cells.is_empty(cell):
            return None
        if isinstance(cell, str) and not numerals.is_numeral(cell):
            return self._name(parse.tidy(cell), key)
        return cells.number(cell, key, self.marks)

    def entries(self, key: str, column: int) -> list[Entry]:
        parse.refuse_times(self.table.columns[column], key)
        read = functools.partial(self._entry, key)
        return cells.each(self.table.columns[column], read, self.place)

    def column(self, key: str, entries: Sequence[Entry]) -> Column:
        """A stage that says nothing keeps the parameter's own value."""
        entries = [key if entry is None else entry for entry in entries]
        names = tuple(sorted({entry for entry in entries if isinstance(entry, str)}))
        which = np.array([names.index(x) if isinstance(x, str) else -1 for x in entries])
        numbers = np.array([0.0 if isinstance(x, str) else x for x in entries])
        numbered = np.flatnonzero(which < 0)
        fault = self.rules[key].fault(key, numbers[numbered])
        if fault:
            raise ValueError(f"{self.place(numbered[fault[0]])}: {fault[1]}")
        return Column(numbers + 0.0, which, names)

    def durations(self, given: list[Entry], repeat: bool) -> tuple[Column, np.ndarray]:
        if not repeat:  # the last goes on for ever
            given = [*given[:-1], 0.0]
        if None in given:
            raise ValueError(f"{self.place(given.index(None))}: duration must be given, got none")
        column = self.column("duration", given)
        return column, running_sums(column.numbers)

    def from_starts(
        self, starts: list[Entry], durations: list[Entry], repeat: bool, ends_the_period: bool
    ) -> tuple[Column, np.ndarray]:
        """`ends_the_period` says that the last row is no stage."""
        if None in starts:
            raise ValueError(f"{self.place(starts.index(None))}: t must be given, got none")
        edges = self.column("t", starts).numbers
        if edges[0]:
            raise ValueError(f"{self.place(0)}: t must be 0, where time begins, got {edges[0]:g}")
        for stage in (np.flatnonzero(np.diff(edges) < 0) + 1).tolist():
            raise ValueError(
                f"{self.place(stage)}: t must be in order, got {edges[stage]:g} after "
                f"{edges[stage - 1]:g}"
            )
        gaps: list[Entry] = np.diff(edges).tolist()
        for stage, (gap, duration) in enumerate(zip(gaps, durations, strict=False)):
            agrees = isinstance(duration, float) and math.isclose(
                edges[stage] + duration, edges[stage + 1], rel_tol=_AGREEMENT
            )
            if duration is not None and not agrees:
                raise ValueError(
                    f"{self.place(stage)}: duration must be the time until the next t, {gap:g}, "
                    f"got {duration}; give only one of them"
                )
        if ends_the_period:
            return self.column("duration", gaps), edges
        if repeat and durations[-1] is None:
            raise ValueError(
                f"{self.place(len(gaps))}: duration must be given for the last stage of a period, "
                "got none; give it, or add a row that has only the t at which the period ends"
            )
        column = self.column("duration", [*gaps, durations[-1] if repeat else 0.0])
        return column, np.append(edges, edges[-1] + column.numbers[-1])


def must_be_real(key: str, rule: Parameter) -> str:
    reason = f" ({rule.reason})" if rule.reason else ""
    return f"a stage must set real parameters, got the whole number {key}{reason}"


def _labels_the_stages(name: str) -> bool:
    return name.lower().rstrip(".") in _NUMBERING


def _numbers_the_stages(name: str, column: Any) -> bool:
    """Such a column holds nothing that could be lost, so it needs no warning."""
    numbers = [int(cell) for cell in map(str, column) if cell.isdecimal()]
    in_order = len(numbers) >= len(column) - 1 and numbers == sorted(set(numbers))
    return _labels_the_stages(name) and in_order


def _ends_in_a_total(table: Table) -> bool:
    """Whether a file's last row starts with `Total`, which is no likely name for a parameter."""
    return bool(table.lines) and str(table.columns[0][-1]).lower().rstrip(":") in ("total", "sum")


def _numbers_in(reader: _Reader, key: str, table: Table, column: int) -> np.ndarray:
    entries = _Reader(table, reader.rules, reader.taken).entries(key, column)
    return np.array([entry for entry in entries if isinstance(entry, float)])


def _assigned(reader: _Reader, known: Vocabulary, model: str) -> dict[str, int]:
    """The column of each key. Only a column of labels or remarks may have none."""
    table, real = reader.table, [key for key, rule in known.parameters.items() if not rule.whole]
    for heading, column in zip(table.headings, table.columns, strict=True):
        key = known.parameter_named(heading.name)
        filled = (i for i, x in enumerate(column) if not cells.is_empty(x))
        if key not in real:
            place, close = reader.place(next(filled, 0)), parse.nearest(heading.name, real)
            hint = f"did you mean {close!r}?" if close else f"choose from {', '.join(real)}"
            if not key and _numbers_the_stages(heading.name, column):
                continue
            has_numbers = any(numerals.is_numeral(str(cell)) for cell in column)
            if not (key or close or has_numbers) or (not key and _labels_the_stages(heading.name)):
                warnings.warn(
                    f"{table.origin}: the column {heading.text!r} is not used", stacklevel=2
                )
                continue
            if key:
                raise ValueError(f"{place}: {must_be_real(key, known.parameters[key])}")
            raise ValueError(f"{place}: unknown parameter {heading.text!r} for {model}; {hint}")
    try:
        return headings.assign(table.headings, [True] * len(table.columns), known)
    except ValueError as error:
        raise ValueError(f"{table.header_place}: {error}") from None


def read_stages(
    given: Any,
    repeat: bool,
    parameters: Mapping[str, Parameter],
    outputs: Collection[str],
    model: str,
) -> Stages:
    """`parameters` and `outputs` are those of the model, whose names a new parameter must avoid."""
    rules = dict(parameters) | _TIMING
    known = Vocabulary(rules, rules, lambda _: False)
    if isinstance(given, list) and given == [{}]:  # one stage that changes nothing
        given = [{"duration": None}]
    table = read_table(given, known, (), "stages")
    if len(table.columns[0]) > MOST_STAGES:
        raise ValueError(f"stages must be at most {MOST_STAGES:,}, got {len(table.columns[0]):,}")
    reader = _Reader(table, rules, outputs)
    keys = {i: key for key, i in _assigned(reader, known, model).items()}
    # In a parameter's column, a word such as `mean` may be the name of a parameter.
    labels = [i for i in range(len(table.columns)) if i not in keys or keys[i] == "t"]
    if any(summary(table.columns[i][-1]) for i in labels) or _ends_in_a_total(table):
        reader.table = without_summaries(
            table, keys, lambda body, i: _numbers_in(reader, keys[i], body, i), "a stage"
        )
    count = len(reader.table.columns[0])
    entries = {key: reader.entries(key, i) for i, key in keys.items()}
    starts, durations = entries.pop("t", None), entries.pop("duration", [None] * count)
    if starts is None:
        timing = reader.durations(durations, repeat)
    else:
        says_nothing = all(column[-1] is None for column in (durations, *entries.values()))
        ends_the_period = repeat and says_nothing and count > 1
        timing = reader.from_starts(starts, durations, repeat, ends_the_period)
    count = timing[0].numbers.size
    if repeat and not timing[0].names and not math.fsum(timing[0].numbers):
        raise ValueError(
            f"the durations of stages 1 to {count} must add up to a period above 0, got 0"
        )
    settings = {key: reader.column(key, column[:count]) for key, column in entries.items()}
    return Stages(*timing, settings, repeat, has_summed_edges=starts is None)
