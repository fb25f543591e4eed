"""Rules that hold for the whole package."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

from tools import interface

ROOT = Path(__file__).parents[1]
LAYERS = {
    "core": 0,
    "data": 1,
    "io": 2,
    "estimation": 3,
    "results": 4,
    "volatility": 4.5,
    "score": 5,
    "network": 5,
    "bayes": 5,
    "correlation": 5,
    "montecarlo": 6,
    "saved": 7,
    "__init__": 8,
    "cli": 9,
}


def test_importing_changes_no_setting_and_loads_no_plotting_or_gis_library():
    code = """
import sys, jax
before = dict(jax.config.values)
import spatialjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "libpysal", "geopandas", "shapely", "scipy.stats", "numpyro"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from [prefix + one.name for one in node.names] + [prefix[:-1]] * bool(prefix)


def test_imports_point_one_way():
    for path in set((ROOT / "spatialjax").rglob("*.py")) - {ROOT / "spatialjax" / "__init__.py"}:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for module in imported(path):
            if module.split(".")[0] == "spatialjax":
                other = [*module.split("."), "__init__"][1]
                other = other if other in LAYERS else "__init__"
                assert other == own or LAYERS[other] < LAYERS[own], f"{path} imports {module}"


def test_no_files_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("spatialjax/**/*.py")
    }
    graph = {module: set(imported(path)) & paths.keys() for module, path in paths.items()}
    assert graph["spatialjax.score.model"] >= {"spatialjax.score.arguments", "spatialjax.score.result"}
    graphlib.TopologicalSorter(graph).prepare()


def test_the_public_names_and_signatures_are_the_pinned_ones():
    """A line may be added or gain an optional argument. None may go: programs rely on it."""
    assert interface.lines() == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_the_reference_lists_every_public_name_once():
    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"^::: spatialjax\.(\S+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(interface.exported())


def missing_from(text, function):
    """What a docstring lacks. `function` is None for a class that users do not call."""
    missing = [] if ">>>" in text else ["an example"]
    if function is None:
        return missing
    described = {name.lstrip("*") for name in interface.sections(text)[1].get("Args", {})}
    missing += [f"Args: {one.name}" for one in interface.arguments(function) if one.name not in described]
    returns = inspect.signature(function).return_annotation not in (None, "None")
    if returns and not isinstance(function, type) and not re.search(r"^Returns:", text, re.MULTILINE):
        missing.append("Returns")
    return missing


def test_the_check_of_docstrings_finds_each_missing_part():
    def scale(values, factor=2, **options) -> list: ...

    text = "Scale.\n\nArgs:\n    values: Numbers.\n    **options: Others.\n"
    assert missing_from(text, scale) == ["an example", "Args: factor", "Returns"]
    text += "    factor: A number.\n\nReturns:\n    A list.\n\nExamples:\n    >>> scale([1])\n"
    assert missing_from(text, scale) == []


def test_every_public_name_has_a_docstring_with_its_arguments_its_result_and_an_example():
    missing = {}
    for name, value in interface.exported().items():
        text = inspect.cleandoc(value.__doc__ or "")
        if not isinstance(value, type):
            missing[name] = missing_from(text, value)
        elif issubclass(value, Exception):
            missing[name] = [] if text else ["a description"]
        else:
            missing[name] = missing_from(text, value if interface.is_built(value) else None)
        for member in interface.members(value) if isinstance(value, type) else ():
            if member.signature is None:
                missing[f"{name}.{member.name}"] = [] if member.text else ["a description"]
            else:
                missing[f"{name}.{member.name}"] = missing_from(member.text, getattr(value, member.name))
    incomplete = [f"{name} lacks {', '.join(parts)}" for name, parts in missing.items() if parts]
    assert not incomplete, "\n".join(incomplete)
