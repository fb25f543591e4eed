"""A result as a tree of JSON nodes, with its arrays apart. Only registered classes can be rebuilt."""

import contextlib
import datetime
import hashlib
import math
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from spatialjax.core.errors import InputError
from spatialjax.io.saving import frames, migrations
from spatialjax.io.saving.schema import FIELDS


class Kind(NamedTuple):
    """The class behind a kind of the schema.

    Attributes:
        of: The class.
        attributes: The attribute that holds a saved field, where the two names differ.
        split: Gives the saved fields of an object that does not simply hold them.
        join: The inverse of `split`.
    """

    of: type[Any]
    attributes: Mapping[str, str] = {}
    split: Callable[[Any], dict[str, Any]] | None = None
    join: Callable[[dict[str, Any]], Any] | None = None

    def fields(self, value: Any, names: Sequence[str]) -> dict[str, Any]:
        special = self.split(value) if self.split else {}
        return {
            name: special[name] if name in special else getattr(value, self.attributes.get(name, name))
            for name in names
        }

    def rebuilt(self, fields: dict[str, Any]) -> Any:
        """By default no constructor runs, since those take a user's arguments."""
        if self.join:
            return self.join(fields)
        fields = {self.attributes.get(name, name): part for name, part in fields.items()}
        if issubclass(self.of, tuple):
            return self.of(**fields)
        value = object.__new__(self.of)
        for name, part in fields.items():
            object.__setattr__(value, name, part)
        return value


class Code(NamedTuple):
    """A part that holds a user's functions.

    `take` finds it in their model, and `needs` says which that is.
    """

    holds: Callable[[Any], bool]
    take: Callable[[Any], Any]
    needs: str

    def within(self, model: Any) -> Any:
        """That part of a model, or None."""
        with contextlib.suppress(AttributeError):
            if self.holds(part := self.take(model)):
                return part
        return None


# By the names that files give them. `spatialjax.saved` fills both.
KINDS: dict[str, Kind] = {}
CODE: dict[str, Code] = {}

_TEXTS: dict[str, tuple[type[Any], Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
}


class Encoder:
    """Turns a result into JSON nodes, and collects its arrays in `arrays`. Equal arrays are kept once."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._names = {kind.of: name for name, kind in KINDS.items()}
        self._code: list[Any] = []

    def _array(self, value: Any) -> dict[str, Any]:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {
                "type": "key",
                "data": self(jax.random.key_data(value)),
                "generator": str(jax.random.key_impl(value)),
            }
        array = np.asarray(value, order="C")
        if array.dtype.kind == "O":
            return {"type": "objects", "items": self(array.ravel().tolist()), "shape": array.shape}
        content = hashlib.sha256(repr((array.dtype.str, array.shape)).encode() + array.tobytes())
        self.arrays[name := f"arrays/{content.hexdigest()[:20]}.npy"] = array
        frozen = isinstance(value, np.ndarray) and not value.flags.writeable
        return {
            "type": "scalar" if isinstance(value, np.generic) else "array",
            "file": name,
            "frozen": frozen,
        }

    def _time(self, value: Any) -> dict[str, Any] | None:
        if isinstance(value, pd.Timestamp | pd.Period | pd.Timedelta | pd.Interval):
            if isinstance(value, pd.Interval):
                return {"type": "interval", "ends": self([value.left, value.right]), "closed": value.closed}
            return {"type": "moment", "index": self(pd.Index([value]))}
        if isinstance(value, datetime.timedelta):
            return {"type": "span", "seconds": value.total_seconds()}
        if isinstance(value, datetime.tzinfo):
            name, offset = getattr(value, "key", getattr(value, "zone", None)), value.utcoffset(None)
            return {
                "type": "zone",
                "name": name,
                "seconds": None if offset is None else offset.total_seconds(),
            }
        return next(
            (
                {"type": name, "text": value.isoformat()}
                for name, (of, _) in _TEXTS.items()
                if isinstance(value, of)
            ),
            None,
        )

    def __call__(self, value: Any) -> Any:
        if isinstance(value, str):
            return str(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if value is None or isinstance(value, bool | int | float):
            return (
                value
                if not isinstance(value, float) or math.isfinite(value)
                else {"type": "float", "text": str(value)}
            )
        if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
            return frames.encoded(value, self)
        for name, code in CODE.items():
            if code.holds(value):
                self._code += [value] * all(value is not one for one in self._code)
                return {
                    "type": "code",
                    "kind": name,
                    "model": [value is one for one in self._code].index(True),
                }
        if type(value) in self._names:
            name = self._names[type(value)]
            fields = KINDS[name].fields(value, FIELDS[name])
            return {
                "type": "object",
                "kind": name,
                "fields": {key: self(part) for key, part in fields.items()},
            }
        if type(value) in (list, tuple):
            return (
                [*map(self, value)]
                if isinstance(value, list)
                else {"type": "tuple", "items": [*map(self, value)]}
            )
        if isinstance(value, Mapping):
            return {"type": "dict", "items": [[self(key), self(part)] for key, part in value.items()]}
        if (node := self._time(value)) is None:
            raise InputError(
                f"A {type(value).__name__} in this result cannot be saved. Labels may be text, numbers, "
                "dates or tuples of those, and models must be those of spatialjax and not subclasses."
            )
        return node


class Unknown(Exception):
    """Raised when an intact file holds a kind of object for which this release has no class."""


class Decoder:
    """Rebuilds a result. `read` loads an array by its file name, and `objects` lists what was rebuilt."""

    def __init__(self, read: Callable[[str], np.ndarray], models: Sequence[Any], version: int) -> None:
        self._read, self._models, self._version = read, models, version
        self.objects: list[Any] = []

    def _own(self, code: Code, position: int) -> Any:
        if position >= len(self._models):
            several = " It holds several, which go in a list, in the order of the fits." * (position > 0)
            raise InputError(
                f"Functions are not saved, and this result needs {code.needs}. Pass it as model=.{several}"
            )
        if (part := code.within(self._models[position])) is not None:
            return part
        raise InputError(f"model= must be {code.needs}, not {self._models[position]!r}.")

    def _array(self, node: dict[str, Any]) -> Any:
        array = self._read(node["file"])
        array.flags.writeable = not node["frozen"]
        return array[()] if node["type"] == "scalar" else array

    def _object(self, node: dict[str, Any]) -> Any:
        fields = {name: self(part) for name, part in node["fields"].items()}
        kind, fields = migrations.upgraded(self._version, node["kind"], fields, self._build)
        return fields if kind in migrations.OBSOLETE and self._version == 1 else self._build(kind, fields)

    def _build(self, kind: str, fields: dict[str, Any]) -> Any:
        if kind not in FIELDS:
            raise Unknown(f"an object of the kind {kind!r}")
        if new := sorted(set(fields) - set(FIELDS[kind])):
            raise Unknown(f"a {kind} with the field {new[0]!r}")
        if odd := set(fields) ^ set(FIELDS[kind]):
            raise ValueError(f"a {kind} lacks {sorted(odd)}")
        self.objects.append(KINDS[kind].rebuilt(fields))
        return self.objects[-1]

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return [*map(self, node)] if isinstance(node, list) else node
        match node["type"]:
            case "array" | "scalar":
                return self._array(node)
            case "object":
                return self._object(node)
            case "code" if node["kind"] in CODE:
                return self._own(CODE[node["kind"]], node["model"])
            case "tuple":
                return tuple(map(self, node["items"]))
            case "dict":
                return {self(key): self(part) for key, part in node["items"]}
            case "float":
                return float(node["text"])
            case "key":
                return jax.random.wrap_key_data(self(node["data"]), impl=node["generator"])
            case "objects":
                return np.fromiter(self(node["items"]), dtype=object).reshape(node["shape"])
            case "moment":
                return self(node["index"])[0]
            case "span":
                return datetime.timedelta(seconds=node["seconds"])
            case "interval":
                return pd.Interval(*self(node["ends"]), node["closed"])
            case "zone" if node["name"]:
                return zoneinfo.ZoneInfo(node["name"])
            case "zone":
                return datetime.timezone(datetime.timedelta(seconds=node["seconds"]))
            case kind if kind in frames.KINDS:
                return frames.decoded(node, self)
            case kind if kind in _TEXTS:
                return _TEXTS[kind][1](node["text"])
            case kind:
                raise Unknown(f"a part of the kind {node.get('kind', kind)!r}")
