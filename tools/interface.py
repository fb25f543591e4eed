"""The public interface: the names in `spatialjax.__all__`, their members and their signatures."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import spatialjax as sj

# Members through which the parts of the package work together, by the class that defines them.
_PLUMBING = {
    "Parameter": "constrain contains limits requirement shape stride unconstrain",
    "LinkPrior": "refuse_asymmetry terms",
    "LocationScale": "checked_moments degrees",
    "StateSpace": "additive advance bound predict size",
    "Study": "of",
    "Weights": "describe",
    "Distances": "describe",
}
# Of a filter, only these are public.
_FILTER = ("run", "loglik")


class Entry(NamedTuple):
    """`signature` is None for an attribute, and for a class that users receive but do not build."""

    name: str
    signature: str | None
    text: str


def signature(function: Any) -> str:
    """The signature without annotations, whose spelling depends on the version of Python."""
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in arguments(function)]))


def arguments(function: Any) -> list[inspect.Parameter]:
    """The arguments that a caller can pass."""
    return [one for one in inspect.signature(function).parameters.values() if one.name != "self"]


def own_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base.__module__.startswith("spatialjax")]


def sections(text: str) -> tuple[str, dict[str, dict[str, str]]]:
    """A docstring's prose, and the entries of its sections."""
    found = {}
    pattern = re.compile(r"^(Args|Attributes|Returns|Examples):\n((?:    .*\n?)+)", re.MULTILINE)
    for title, block in pattern.findall(text):
        entries = re.findall(r"^    (\S+): (.*(?:\n        .*)*)", block, re.MULTILINE)
        entries = entries if title in ("Args", "Attributes") else [("", block)]
        found[title] = {name: " ".join(meaning.split()) for name, meaning in entries}
    return pattern.sub("", text).strip(), found


def _is_plumbing(kind: type, name: str) -> bool:
    bases = [base.__name__ for base in own_bases(kind)]
    if "Method" in bases:
        return name not in _FILTER
    return any(name in _PLUMBING.get(base, "").split() for base in bases)


def members(kind: type) -> Iterator[Entry]:
    """The documented attributes, then properties and methods, with those of the package's own bases."""
    attributes: dict[str, str] = {}
    defined: dict[str, Any] = {}
    for base in reversed(own_bases(kind)):
        attributes |= sections(inspect.cleandoc(base.__doc__ or ""))[1].get("Attributes", {})
        defined |= vars(base)
    yield from (Entry(name, None, text) for name, text in attributes.items())
    fields = [one.name for one in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name, member in defined.items():
        if name.startswith("_") or name in (*attributes, *fields) or _is_plumbing(kind, name):
            continue
        if isinstance(member, property | functools.cached_property):
            yield Entry(name, None, inspect.getdoc(member) or "")
        elif callable(method := getattr(kind, name)):
            yield Entry(name, signature(method), inspect.getdoc(method) or "")


def exported() -> dict[str, Any]:
    found = {name: getattr(sj, name) for name in sj.__all__ if name != "examples"}
    return found | {f"examples.{name}": getattr(sj.examples, name) for name in sj.examples.__all__}


def is_built(kind: type) -> bool:
    """Whether users call this class themselves. Results and panels come from functions."""
    received = (
        sj.Panel,
        sj.Study,
        sj.Summary,
        sj.Code,
        sj.Status,
        sj.FilterStatus,
        sj.Filtered,
        sj.Estimates,
    )
    return not issubclass(kind, (*received, Exception)) and not hasattr(kind, "save")


def entry(name: str, value: Any) -> Entry:
    text = inspect.getdoc(value) or ""
    if not isinstance(value, type):
        return Entry(name, signature(value), text)
    return Entry(name, signature(value.__init__) if is_built(value) else None, text)


def lines() -> list[str]:
    """A line for each public name, as `tests/interface.txt` pins them."""
    found = []
    for name, value in exported().items():
        found.append(name + (entry(name, value).signature or ""))
        for member in members(value) if isinstance(value, type) else ():
            found.append(f"{name}.{member.name}{member.signature or ''}")
    return sorted(found)


if __name__ == "__main__":
    print(*lines(), sep="\n")
