"""The laws that the duration of a blockage may have."""

from collections.abc import Mapping
from typing import Any

from .exponential import Exponential
from .gamma import Gamma
from .law import Law, Phases
from .power_law import PowerLaw

__all__ = ["Exponential", "Gamma", "Law", "Phases", "PowerLaw", "law_of", "named_law"]

# A law comes before any other whose parameters it also has.
_LAWS: tuple[type[Law], ...] = (PowerLaw, Gamma, Exponential)


def named_law(given: Mapping[str, Any]) -> Law | None:
    """The law whose parameters are among those given, if there is one."""
    for law in _LAWS:
        if law.declared().keys() <= given.keys():
            return law(**{key: given[key] for key in law.declared()})
    return None


def law_of(given: Mapping[str, Any]) -> Law:
    law = named_law(given)
    assert law is not None
    return law
