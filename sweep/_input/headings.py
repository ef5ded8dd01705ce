"""Which column of a table gives which parameter, and what the other columns are called."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from ..kernels._core.parameters import Parameter
from . import parse, units

_BRACKETED = re.compile(r"(?P<name>.*?\S)(?P<gap>\s*)[(\[](?P<unit>[^()\[\]]*)[)\]]")
_APPENDED = re.compile(r"(?P<name>.*?\S)(?P<gap> ?/ ?|, ?| in )(?P<unit>.+)")


class Heading(NamedTuple):
    text: str
    name: str  # without the unit
    unit: str = ""

    @classmethod
    def read(cls, cell: str) -> Self:
        """Read `t`, `t (s)`, `t [s]`, `t / s` or `t in s`."""
        text = " ".join(parse.tidy(cell).translate(str.maketrans("（）［］", "()[]")).split())
        found = _BRACKETED.fullmatch(text)
        appended = _APPENDED.fullmatch(text)
        if not found and appended and units.time_unit(appended["unit"]):
            found = appended
        return cls(text, found["name"], found["unit"].strip()) if found else cls(text, text)


class Vocabulary(NamedTuple):
    """The names that a model has a use for."""

    parameters: Mapping[str, Parameter]
    in_use: Collection[str]  # the parameters of the outputs asked for
    is_output: Callable[[str], bool]

    @property
    def long_names(self) -> dict[str, str]:
        """`exit rate μ` and `exit rate` for `mu`, and so on."""
        found: dict[str, str] = {}
        for key in self.in_use:
            name = self.parameters[key].long_name
            start, _, symbol = name.rpartition(" ")
            found |= {name: key, start if parse.match(symbol, [key]) else name: key}
        return {name: key for name, key in found.items() if name}

    def parameter_named(self, name: str) -> str | None:
        """The parameter that a symbol or a long name stands for."""
        long = self.long_names
        return parse.match(name, self.parameters) or long.get(parse.match(name, long) or "")

    def resembles(self, name: str) -> str | None:
        """The parameter that this may be a slip for, as are `mu_str` and `t_min`."""
        start, _, unit = re.sub("_per_", "_", name).rpartition("_")
        if start and units.time_unit(unit) and self.parameter_named(start):
            return self.parameter_named(start)
        spellings = {key: key for key in self.in_use} | self.long_names
        spellings |= {"lamda": "lam", "lambd": "lam"} if "lam" in self.in_use else {}
        return spellings.get(parse.nearest(name, spellings, cutoff=0.8) or "")


def assign(
    headings: Sequence[Heading], numeric: Sequence[bool], known: Vocabulary
) -> dict[str, int]:
    """The column of each parameter. Only a `numeric` one is taken by a long name or for a slip."""
    claims: dict[str, list[tuple[int, int]]] = {}
    for i, heading in enumerate(headings):
        key, name = known.parameter_named(heading.name), heading.name
        symbol = parse.match(name, known.parameters) is not None
        if key is None or not (symbol or numeric[i]):
            continue
        recased = name != key and name.lower() == key.lower()
        if _has_unit_of(heading, key, known):
            claims.setdefault(key, []).append((recased if symbol else 2, i))
        elif not (recased and len(key) == 1):  # T (K) is a temperature
            claims.setdefault(key, []).append((3, i))
    columns = {}
    for key, ((rank, i), *rivals) in ((key, sorted(found)) for key, found in claims.items()):
        if rivals and rivals[0][0] == rank:
            both = headings[i].text, headings[rivals[0][1]].text
            raise ValueError(f"each parameter must have one column, got {both} for {key}")
        columns[key] = i
    for i, heading in enumerate(headings):
        if (
            numeric[i]
            and not known.parameter_named(heading.name)
            and not known.is_output(heading.name)
        ):
            key = known.resembles(heading.name)
            if key and key not in columns:
                raise ValueError(
                    f"unknown column {heading.text!r}; did you mean {key!r}? If not, give it a "
                    "name that is less like it"
                )
    _check_units({key: headings[i] for key, i in columns.items()}, known)
    return dict(sorted(columns.items(), key=lambda item: item[1]))


def _has_unit_of(heading: Heading, key: str, known: Vocabulary) -> bool:
    glossed = known.parameter_named(heading.unit) == key and not units.time_unit(heading.unit)
    return glossed or units.suits(heading.unit, known.parameters[key].time_power)


def _check_units(columns: Mapping[str, Heading], known: Vocabulary) -> None:
    for key, heading in columns.items():
        if not _has_unit_of(heading, key, known):
            rule = units.rule(known.parameters[key].time_power)
            raise ValueError(f"{key} must have {rule}, got {heading.unit!r}")
    check_one_unit_of_time(heading._replace(name=key) for key, heading in columns.items())


def check_one_unit_of_time(headings: Iterable[Heading]) -> None:
    bases: dict[str, str] = {}
    for heading in headings:
        unit = units.time_unit(heading.unit)
        if unit and unit.base != "time":
            bases.setdefault(unit.base, f"{heading.name} in {heading.unit}")
    if len(bases) > 1:
        raise ValueError(
            "all columns must use one unit of time, since none is converted, got "
            + " and ".join(bases.values())
        )


def identifier(heading: Heading) -> str:
    """A name that is safe in a store, in netCDF and in CSV: `sample_id` for `sample id`."""
    attached = heading.unit and not re.search(r" [(\[]", heading.text)
    name = heading.text if attached and not units.time_unit(heading.unit) else heading.name
    name = re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name)).strip("_")[:60]
    name = name if name.isidentifier() else f"column_{name}".rstrip("_")
    return name if name.isidentifier() else "column"
