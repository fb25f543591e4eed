"""The README, the manual and the notebooks."""

import ast
import doctest
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialjax as sj
from tests.manual_models import REFERENCES
from tools import interface

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_links_between_the_pages_lead_somewhere():
    for page in PAGES:
        prose = re.sub(
            r"```.*?```|`[^`\n]*`|\$\$.*?\$\$", "", page.read_text(encoding="utf-8"), flags=re.DOTALL
        )
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            headings = (
                re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
            )
            anchors = [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
            assert not anchor or anchor in anchors, f"{page.name} links to {name}#{anchor}"


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_a_whole_run_and_no_path_of_the_machine(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [output.get("text") or output["data"]["text/plain"] for output in outputs]
    assert not re.search(r"(?<![\w.])/\w+/\w+|[A-Z]:\\", "".join(map("".join, texts)))


EXAMPLES = {
    path.name: blocks
    for path in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.examples
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), namespace)
    assert all(value.converged for name, value in namespace.items() if name.endswith("fit"))
    for name, reference in REFERENCES.items() if page == "score-model.md" else ():
        assert namespace[name].loglik == pytest.approx(reference(namespace[name]), abs=1e-5), name


def docstrings():
    """Every docstring in the source, and then those of the public names, some of which are assembled."""
    for path in sorted(ROOT.glob("spatialjax/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                yield f"{path.stem}.{getattr(node, 'name', '__doc__')}", ast.get_docstring(node) or ""
    for name, value in interface.exported().items():
        yield name, inspect.getdoc(value)
        for member in interface.members(value) if isinstance(value, type) else ():
            yield f"{name}.{member.name}", member.text


# The key is the text, so that a docstring which several classes inherit runs once.
DOCSTRINGS = {text: name for name, text in docstrings() if ">>>" in text}


@pytest.mark.examples
@pytest.mark.filterwarnings("ignore::spatialjax.SpatialJaxWarning")
@pytest.mark.parametrize("text", DOCSTRINGS, ids=DOCSTRINGS.values())
def test_the_examples_in_the_docstrings_run(text):
    test = doctest.DocTestParser().get_doctest(
        text, {"sj": sj, "np": np, "pd": pd}, DOCSTRINGS[text], None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0
