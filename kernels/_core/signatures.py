"""A kernel's parameters as a signature, in which each is annotated with its `Parameter`."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any

from .parameters import Parameter

REQUIRED = inspect.Parameter.empty


def rules_of(declared: Mapping[str, inspect.Parameter]) -> dict[str, Parameter]:
    return {key: p.annotation.__metadata__[0] for key, p in declared.items()}


def declare(name: str, rule: Parameter, default: Any = REQUIRED) -> inspect.Parameter:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(name, kind, default=default, annotation=Annotated[Any, rule])


def signature_of(declared: Iterable[inspect.Parameter]) -> inspect.Signature:
    """Each name once, as it was first declared, with the required ones in front."""
    by_name: dict[str, inspect.Parameter] = {}
    for parameter in declared:
        by_name.setdefault(parameter.name, parameter)
    return inspect.Signature(sorted(by_name.values(), key=lambda p: p.default is not REQUIRED))


def without(signature: inspect.Signature, names: Collection[str]) -> inspect.Signature:
    return signature_of(p for p in signature.parameters.values() if p.name not in names)


def with_parameter(
    signature: inspect.Signature, name: str, annotation: Any, default: Any, first: bool = False
) -> inspect.Signature:
    """The signature with one more optional parameter, first or last among the optional ones."""
    given = [p for p in signature.parameters.values() if p.name != name]
    at = sum(p.default is p.empty for p in given) if first else len(given)
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    given.insert(at, inspect.Parameter(name, kind, default=default, annotation=annotation))
    return signature.replace(parameters=given)
