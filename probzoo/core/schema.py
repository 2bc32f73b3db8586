"""What a saved file calls each part of a result, declared apart from what the code calls it.

A schema's keys are the file format, and change only with a migration in `storage`. The attributes that they
point at can be renamed freely.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np

from probzoo.core.catalogue import model_class
from probzoo.core.storage import Record, Variable

Axes = tuple[str, ...]


class Codec(Protocol):
    """Turns a value that a file cannot hold into one that it can, and back."""

    def encode(self, value: Any) -> Any: ...

    def decode(self, stored: Any) -> Any: ...


class Stored(NamedTuple):
    attribute: str  # a field, or a cached property, whose value is then not computed again
    axes: Axes | Mapping[str, Axes] | None = None  # for xarray's users; by key, for a dict of arrays
    codec: Codec | None = None


# From each stored name to its attribute.
Schema = Mapping[str, Stored | str]


class Group(NamedTuple):
    """An object whose attributes are stored under the names in `schema`. `build` takes them as keywords."""

    build: Callable[..., Any]
    schema: Schema

    def encode(self, value: Any) -> Record:
        record = {}
        for name, (attribute, axes, codec) in self._entries():
            own = value[attribute] if isinstance(value, dict) else attrgetter(attribute)(value)
            record[name] = _with_axes(own if codec is None or own is None else codec.encode(own), axes)
        return record

    def decode(self, stored: Record) -> Any:
        attributes = {
            attribute: stored[name] if codec is None or stored[name] is None else codec.decode(stored[name])
            for name, (attribute, _, codec) in self._entries()
        }
        return self.build(**attributes)

    def _entries(self) -> list[tuple[str, Stored]]:
        return [(name, Stored(own) if isinstance(own, str) else own) for name, own in self.schema.items()]


class Settings(NamedTuple):
    """A model, as its arguments. Their names are public, and so are as fixed as the format."""

    model: str

    def encode(self, value: Any) -> Record:
        return asdict(value)

    def decode(self, stored: Record) -> Any:
        return model_class(self.model)(**stored)


class Converted(NamedTuple):
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


def settings_of(model: str) -> Stored:
    return Stored("model", codec=Settings(model))


def with_caches(kind: Any, attributes: Mapping[str, Any]) -> Any:
    """A dataclass from its fields. The other attributes fill its cached properties."""
    names = {field.name for field in fields(kind)}
    built = kind(**{name: own for name, own in attributes.items() if name in names})
    vars(built).update({name: own for name, own in attributes.items() if name not in names})
    return built


def _with_axes(value: Any, axes: Any) -> Any:
    if isinstance(axes, Mapping):
        return {name: _with_axes(own, axes.get(name)) for name, own in value.items()}
    return Variable(value, axes) if axes is not None and isinstance(value, np.ndarray) else value
