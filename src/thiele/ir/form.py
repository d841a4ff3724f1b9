"""The base of every record in the typed form: frozen, interned, and open to rewriting.

Interning means that building the same record twice gives the same object. So records are compared and hashed by
identity, however deep they are, and work that is cached for one is found again for its equal.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, fields
from functools import cache
from typing import TypeVar, cast, dataclass_transform
from weakref import WeakValueDictionary

Record = TypeVar("Record", bound="Form")

_INTERNED: "WeakValueDictionary[Hashable, Form]" = WeakValueDictionary()


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class _Interning(type):
    """Makes each class a frozen dataclass, whose constructor gives back an equal record if one exists."""

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, object]) -> None:
        super().__init__(name, bases, namespace)
        dataclass(frozen=True, eq=False, repr=False)(cast(type[object], cls))

    def __call__(cls, *parts: object, **named_parts: object) -> "Form":
        made: Form = super().__call__(*parts, **named_parts)
        return _INTERNED.setdefault((cls, *made.parts()), made)


@cache
def _part_names(kind: "type[Form]") -> tuple[str, ...]:
    return tuple(each.name for each in fields(kind) if each.init)


class Form(metaclass=_Interning):
    """A record of the typed form. Its parts are plain values, other records, and tuples of those."""

    def parts(self) -> list[object]:
        return [getattr(self, name) for name in _part_names(type(self))]


def _records_in(part: object) -> Iterator[Form]:
    if isinstance(part, Form):
        yield part
    elif isinstance(part, tuple):
        for item in part:
            yield from _records_in(item)


def walk(*roots: Form) -> list[Form]:
    """Those records and all that they hold, each once, with holders before what they first lead to."""
    found = list(dict.fromkeys(roots))
    seen = set(found)
    for record in found:
        for inner in _records_in(tuple(record.parts())):
            if inner not in seen:
                seen.add(inner)
                found.append(inner)
    return found


def rewritten(root: Record, change: Callable[[Form], Form], skip: Callable[[Form], bool] | None = None) -> Record:
    """A copy in which `change` has been applied to every record, innermost first.

    A record for which `skip` is true stays as it is, with all that it holds. Whatever `change` leaves alone comes
    back as the same object.
    """
    done: dict[Form, Form] = {}

    def of_part(part: object) -> object:
        if isinstance(part, tuple) and type(part) is tuple:
            return tuple([of_part(item) for item in part])
        if not isinstance(part, Form) or (skip is not None and skip(part)):
            return part
        if part not in done:
            done[part] = change(type(part)(*[of_part(inner) for inner in part.parts()]))
        return done[part]

    return cast(Record, of_part(root))
