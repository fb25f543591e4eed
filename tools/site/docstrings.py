"""Show mkdocstrings the public interface of `tools/interface.py`, and nothing else.

mkdocstrings reads the source, where a class also has private bases, fields and internal methods. This
extension replaces each public name by what a user sees of it.
"""

import inspect
import re
import textwrap
from typing import Any

import griffe

from tools import interface

# What these classes share with later ones is described once, in the first that has it.
_DESCRIBED_FIRST = ("Fit", "ScoreFit", "SpatialFit", "SpatialScore", "Evaluation", "Kalman")
_PROSE_SECTION = re.compile(r"^(Returns|References):\n((?:\n*    .*)+)", re.MULTILINE)
_ATTRIBUTES = re.compile(r"^Attributes:\n(?:    .*\n?)+", re.MULTILINE)


def _docstring(text: str) -> griffe.Docstring:
    """Returns and References are sentences, which the parser would cut at a colon into a type and a text."""
    text = _PROSE_SECTION.sub(lambda match: f"**{match[1]}:**\n{textwrap.dedent(match[2])}\n", text)
    return griffe.Docstring(f"\n{text}", parser="google", parser_options={"warn_missing_types": False})


def _function(name: str, function: Any, text: str) -> griffe.Function:
    parameters = [
        griffe.Parameter(
            one.name,
            kind=griffe.ParameterKind[one.kind.name.lower()],
            default=None if one.default is one.empty else repr(one.default),
        )
        for one in interface.arguments(function)
    ]
    docstring = _docstring(text) if text else None
    return griffe.Function(name, parameters=griffe.Parameters(*parameters), docstring=docstring)


def _described_in(kind: type, member: interface.Entry) -> str | None:
    """The other class under which an inherited member is described, if there is one."""
    for name in _DESCRIBED_FIRST:
        other = interface.exported()[name]
        if other is kind:
            break
        related = set(interface.own_bases(kind)) & set(interface.own_bases(other))
        if related and member in interface.members(other):
            return name
    return None


def _class(name: str, kind: type) -> griffe.Class:
    shown = griffe.Class(name)
    inherited: dict[str, list[str]] = {}
    if interface.is_built(kind):
        shown.set_member("__init__", _function("__init__", kind.__init__, ""))
    for member in interface.members(kind):
        if owner := _described_in(kind, member):
            link = f"[`{member.name}`][spatialjax.{owner}.{member.name}]{{#spatialjax.{name}.{member.name}}}"
            inherited.setdefault(owner, []).append(link)
        elif member.signature is None:
            shown.set_member(member.name, griffe.Attribute(member.name, docstring=_docstring(member.text)))
        else:
            shown.set_member(member.name, _function(member.name, getattr(kind, member.name), member.text))
    links = [f"**As in `{owner}`:** {', '.join(members)}." for owner, members in inherited.items()]
    shown.docstring = _docstring("\n\n".join([_ATTRIBUTES.sub("", inspect.getdoc(kind) or ""), *links]))
    return shown


class PublicInterface(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        pkg.del_member("examples")
        pkg.set_member("examples", griffe.Module("examples"))
        for path, value in interface.exported().items():
            name = path.rpartition(".")[2]
            if path in pkg.members:
                pkg.del_member(path)
            if isinstance(value, type):
                pkg.set_member(path, _class(name, value))
            else:
                pkg.set_member(path, _function(name, value, inspect.getdoc(value) or ""))
