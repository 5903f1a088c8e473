"""One table of a case, read key by key as the keys are declared."""

import inspect
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from puq_hpc.case.keys import Keys, belonging
from puq_hpc.case.values import Scope, fold, shown
from puq_hpc.support.errors import InputError, suggestion


class Table:
    """A table with known keys, in any letter case. `resolved` gathers what has been read.

    A key whose value is None is absent.
    """

    def __init__(self, given: Any, place: str, keys: Keys, scope: Scope) -> None:
        self.place, self.keys, self.scope = place, keys, scope
        self.values = known_keys(given, place, keys, scope)
        self.resolved: dict[str, Any] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def at(self, key: str) -> str:
        """Return the place of a key in the case."""
        return f"{self.place}.{key}"

    def error(self, key: str, text: str) -> InputError:
        """Return the error to raise about a key."""
        return self.scope.error(self.at(key), text)

    def keep[T](self, key: str, value: T) -> T:
        """Note a key's resolved value, and return it."""
        self.resolved[key] = value
        return value

    def require(self, key: str, remedy: str) -> Any:
        """Return the value of a key that must be given."""
        if key not in self:
            raise self.error(key, f"is missing. {remedy}")
        return self.values[key]

    def forbid(self, keys: Iterable[str], reason: str) -> None:
        """Refuse keys that would have no effect."""
        for key in keys:
            if key in self:
                raise self.error(key, reason)

    def forbid_with(self, owner: str, reason: str) -> None:
        """Refuse the keys that belong with `owner`, which is absent."""
        self.forbid(belonging(self.keys, owner), reason)

    def one_of(self, *keys: str) -> str:
        """Return which of some alternatives is given."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.scope.error(self.place, f"has both {given[0]} and {given[1]}. Keep one.")
        if not given:
            choices = f"{', '.join(keys[:-1])} or {keys[-1]}"
            raise self.scope.error(self.place, f"needs one of the keys {choices}.")
        return given[0]

    def read(self, key: str, **changes: Any) -> Any:
        """Return a key's checked value or its default, and note its resolved form.

        `changes` are a `default` or a `type` that depends on other keys.
        """
        declared = replace(self.keys[key], **changes)
        found = declared.read(self.values.get(key), self.at(key), self.scope)
        self.keep(key, found.resolved)
        return found.record

    def record[T](self, cls: type[T], /, **known: Any) -> T:
        """Return a record of `known`, in which each other field that names a key is read."""
        names = [name for name in inspect.signature(cls).parameters if name in self.keys]
        return cls(**known, **{name: self.read(name) for name in names if name not in known})


def known_keys(given: Any, place: str, known: Collection[str], scope: Scope) -> dict[str, Any]:
    """Return a table with its keys in their standard spelling, and without those set to None."""
    if not isinstance(given, Mapping):
        raise scope.error(
            place, f"must be a table with keys among {', '.join(known)}, not {shown(given)}."
        )
    spellings: dict[str, Any] = {}
    for key in given:
        if fold(key) not in known:
            where = f"{place}.{str(key)[:60]}" if place else str(key)[:60]
            raise scope.error(where, f"unknown key. {suggestion(str(key), known)}")
        if (first := spellings.setdefault(fold(key), key)) != key:
            raise scope.error(place, f"has both '{first}' and '{key}', the same key. Keep one.")
    return {name: given[key] for name, key in spellings.items() if given[key] is not None}
