"""Write docs/reference.md from the docstrings: `python -m tools.reference`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tools.interface import Entry, entry, exported, members, sections

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
_HEAD = """# Reference

`python -m tools.reference` writes this page from the docstrings. Each name belongs to `spatialjax`.
These names and signatures are kept from one release to the next. What is not listed here may change.
"""
# The sections, and the packages or modules whose names they hold. The longest match counts.
_SECTIONS = {
    "Results of all models": ("results", "saved", "core"),
    "Data": ("data", "io"),
    "Score-driven models": ("score", "estimation.parameters"),
    "Estimating W": ("bayes",),
    "Moving networks": ("network",),
    "Conditional correlations": ("correlation", "volatility"),
    "Monte Carlo": ("montecarlo",),
    "Errors and warnings": ("core.errors",),
}


# Classes that head their section, because others share their members.
_FIRST = ("Fit", "Panel", "SpatialScore", "ScoreFit", "SpatialFit", "DynamicNetwork", "Kalman", "SpatialDCC")


def _section(value: Any) -> str:
    module = value.__module__.removeprefix("spatialjax.")
    titles = {package: title for title, packages in _SECTIONS.items() for package in packages}
    return titles[max(filter(module.startswith, titles), key=len)]


def _body(text: str) -> str:
    prose, listed = sections(text)
    arguments = "\n".join(f"- `{name}`: {meaning}" for name, meaning in listed.get("Args", {}).items())
    returns = "".join(f"Returns: {text}" for text in listed.get("Returns", {}).values())
    return "\n\n".join(
        part for part in (re.sub(r"\n{3,}", "\n\n", prose).strip(), arguments, returns) if part
    )


def _members(name: str, kind: type, shown: dict[Entry, str]) -> Iterator[str]:
    """Members that an earlier class shares are only named. `shown` records where each stands."""
    shared: dict[str, list[str]] = {}
    for member in members(kind):
        if (owner := shown.setdefault(member, name)) != name and member.name != "save":
            shared.setdefault(owner, []).append(f"`{member.name}`")
            continue
        first, *rest = f"- **`{member.name}{member.signature or ''}`** {_body(member.text)}".splitlines()
        yield "\n".join([first, *(f"  {line}".rstrip() for line in rest)])
    for owner, names in shared.items():
        yield f"- As in [`{owner}`](#{owner.lower()}): {', '.join(names)}"


def page() -> str:
    names, shown, parts = exported(), dict[Entry, str](), []
    for title in _SECTIONS:
        own = {name: value for name, value in names.items() if _section(value) == title}
        parts.append(f"## {title}")
        if title == "Errors and warnings":
            rows = [f"| `{name}` | {value.__doc__} |" for name, value in own.items()]
            parts.append("\n".join(["| Class | Meaning |", "|---|---|", *rows]))
            continue
        order = [name for name in _FIRST if name in own] + [name for name in own if name not in _FIRST]
        parts.append(", ".join(f"[`{name}`](#{name.lower().replace('.', '')})" for name in own))
        for name in order:
            found = entry(name, own[name])
            call = [f"```text\nsj.{name}{found.signature}\n```"] if found.signature else []
            listed = "\n".join(_members(name, own[name], shown)) if isinstance(own[name], type) else ""
            parts += [f"### {name}", *call, _body(found.text), listed]
    contents = " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in _SECTIONS)
    return "\n\n".join(part for part in [_HEAD.strip(), contents, *parts] if part) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
