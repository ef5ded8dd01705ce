"""Timestamps and durations as loggers and pandas write them, counted in one unit of time."""

import itertools
import re
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from . import cells, numerals, parse, units

_SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_SECONDS |= {"week": 7 * 86_400, "year": 365.25 * 86_400}

_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:[ T_,]+(.*))?")
_STAMP = re.compile(
    rf"{_DATE.pattern}|\d{{8}}T\d.*|.*\d\s*[ap]\.?m\.?|(?=.*\d).*\b(jan|feb|mar|apr|may|jun|jul"
    r"|aug|sep|oct|nov|dec).*",
    re.IGNORECASE,
)
_DURATION = re.compile(r".*\d:\d\d.*|P[\dT].*|[\d.,]+\s*[^\W\d]+(\s*[\d.,]+\s*[^\W\d]+)*")
_ZONE = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")

# Where the year, the month and the day may stand among the three numbers of a date.
_ORDERS = {"year first": (0, 1, 2), "day first": (2, 1, 0), "month first": (2, 0, 1)}

_ISO = "write dates as 2026-03-04 13:05:00"

# Gives the error for a row, from the rule that it breaks and, after a semicolon, any advice.
Refuse = Callable[[int, str], ValueError]


def read_unit(given: Any) -> str:
    unit = units.time_unit(str(given))
    if unit is None or unit.power != 1 or unit.base not in _SECONDS:
        raise ValueError(f"time_unit must be one of {', '.join(_SECONDS)}, got {given!r}")
    return unit.base


def _texts(column: Any) -> list[str]:
    """An empty cell has no text."""
    texts = (" ".join(parse.tidy(str(cell)).split()) for cell in column)
    return ["" if text == "NaT" or cells.is_empty(text) else text for text in texts]


def kind_of(column: Any) -> Literal["timestamps", "durations"] | None:
    """By its first cells that are no plain numbers."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    if kind not in "OUST":
        return "timestamps" if kind == "M" else "durations" if kind == "m" else None
    texts = filter(None, _texts(column[:1000]))
    text = next(itertools.filterfalse(numerals.is_numeral, texts), "")
    if _STAMP.fullmatch(text):
        return "timestamps"
    has_a_unit = units.is_duration(re.sub(r".*[\d\s]", "", text)) or re.search(r"\d:\d|^P", text)
    return "durations" if has_a_unit and _DURATION.fullmatch(text) else None


def is_time_of_day(cell: Any) -> bool:
    return bool(re.match(r"(0 days )?\d\d?:\d\d", str(cell)))


def _in_iso_order(texts: list[str], refuse: Refuse) -> list[str]:
    """The order of day, month and year must be the only one that suits every date."""
    dates = {row: date for row, date in enumerate(map(_DATE.fullmatch, texts)) if date}
    if not dates:
        return texts
    numbers = np.array([x.group(1, 3, 4) for x in dates.values()])
    values, lengths, first = numbers.astype(int), np.strings.str_len(numbers), min(dates)
    suits = {
        name: (values[:, month] <= 12) & (lengths[:, day] <= 2) & (lengths[:, year] % 2 == 0)
        for name, (year, month, day) in _ORDERS.items()
    }
    if dates[first][2] == ".":  # which nobody writes with the month first, or with a short year
        suits["month first"] &= False
        suits["year first"] &= lengths[:, 0] == 4
    readings = {name: values[:, _ORDERS[name]] for name in suits if suits[name].all()}
    if not readings:
        row = list(dates)[max(suited.argmin() for suited in suits.values())]
        raise refuse(row, f"dates with day, month and year in one order; {_ISO}")
    reading, *others = readings.values()
    if any((other != reading).any() for other in others):
        raise refuse(
            first, f"dates with one meaning; these are ambiguous, {' or '.join(readings)}: {_ISO}"
        )
    found = list(texts)
    for (row, date), (year, month, day) in zip(dates.items(), reading.tolist(), strict=True):
        found[row] = f"{year + 2000 * (year < 100)}-{month:02}-{day:02} {date[5] or ''}".strip()
    return found


def _stamps(texts: list[str], refuse: Refuse) -> Any:
    is_filled = np.array(list(map(bool, texts)))
    has_zone = np.array([bool(_ZONE.search(text)) for text in texts])
    differs = is_filled & (has_zone != has_zone[is_filled][0])
    if differs.any():
        raise refuse(int(differs.argmax()), "timestamps that all have a time zone, or all lack one")
    iso = pd.Series(_in_iso_order(texts, refuse), dtype=object)
    found = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce").dt.as_unit("ns")
    unread = is_filled & found.isna().to_numpy()
    # The general parser is slow, and warns of a zone that it would otherwise ignore.
    with warnings.catch_warnings(action="error"):
        for row in np.flatnonzero(unread).tolist():
            try:
                found[row] = pd.to_datetime(iso[row], format="mixed", utc=True)
            except (ValueError, Warning):
                raise refuse(row, f"timestamps; {_ISO}, with any zone as +01:00") from None
    return found.dt.tz_localize(None).to_numpy()


def _durations(texts: list[str], refuse: Refuse) -> Any:
    for row, text in enumerate(texts):
        if re.fullmatch(r"\d+:\d+(\.\d+)?", text):
            raise refuse(
                row, "durations as h:mm:ss; this is ambiguous, since it may be h:mm or m:ss"
            )
        if numerals.is_numeral(text) and text.strip("0.") and not re.search("inf|∞", text, re.I):
            raise refuse(row, "all plain numbers, or all durations with their units")
    is_endless = np.array([bool(re.fullmatch(r"\W?inf\w*|∞", text, re.I)) for text in texts])
    found = pd.to_timedelta(np.array(texts, object), errors="coerce").to_numpy()
    unread = np.isnat(found) & np.array(list(map(bool, texts))) & ~is_endless
    if unread.any():
        raise refuse(int(unread.argmax()), "durations, such as 0:01:30.5 or 90 s")
    return found


def counted(column: Any, unit: str, subjects: np.ndarray | None, refuse: Refuse) -> np.ndarray:
    """In a unit, with NaN for an empty cell. Timestamps count from the first of each subject."""
    times, are_stamps = column, kind_of(column) == "timestamps"
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "mM":
        texts = [re.sub(r"(:\d\d),(?=\d)", r"\1.", text) for text in _texts(column)]
        times = (_stamps if are_stamps else _durations)(texts, refuse)
    if are_stamps:
        if subjects is None:
            row = int(np.isnat(times).argmin())
            raise refuse(row, "durations, since timestamps need subject or every_move for a start")
        times = times - pd.Series(times).groupby(subjects).transform("first").to_numpy()
    return times / np.timedelta64(1, "s") / _SECONDS[unit]
