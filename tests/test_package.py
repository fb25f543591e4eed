"""Rules that hold for the whole package."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

from tools import interface, reference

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


def test_the_reference_is_current_and_explains_every_name():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run python -m tools.reference"
    for name, value in interface.exported().items():
        members = interface.members(value) if isinstance(value, type) else ()
        assert value.__doc__ and all(member.text for member in members), name
