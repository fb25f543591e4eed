"""Add the README and the stored notebooks to the site, and make links between them work there.

Links are written for the repository, where `docs/choosing.md` links to `../notebooks/1-quick-start.ipynb`.
On the site, each is changed to the page that was made from its target.
"""

import base64
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
# Code is matched first, so that nothing in it is taken for a link.
_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)(?P<target>[^)#\s]+)", re.DOTALL)


def _site_path(path: str) -> str:
    """Where a file of the repository is on the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "overview.md"
    if path.endswith(".ipynb"):
        return path.removesuffix(".ipynb") + ".md"
    # A browser shows a text file, where it would download a script or a config.
    return f"repository/{path}.txt"


def _relink(text: str, source: str, linked: set[str]) -> str:
    """Rewrite the links of the file `source` for the site, and add their targets to `linked`."""

    def replace(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), match["target"]))
        linked.add(target)
        return "](" + posixpath.relpath(_site_path(target), posixpath.dirname(_site_path(source)) or ".")

    return _LINK.sub(replace, text)


def _output(output: dict[str, Any], figures: dict[str, bytes], stem: str) -> str:
    """One output of a cell as Markdown. An image is added to `figures`."""
    data = output.get("data", {})
    if "image/png" in data:
        number = len(figures) + 1
        figures[f"{stem}-{number}.png"] = base64.b64decode("".join(data["image/png"]))
        return f"![Figure {number} of this tutorial]({stem}-{number}.png)"
    if "text/html" in data:
        html = re.sub(r"<style.*?</style>", "", "".join(data["text/html"]), flags=re.DOTALL)
        return f'<div class="output">{html}</div>'
    text = "".join(output.get("text") or data["text/plain"]).rstrip()
    style = "warned" if output.get("name") == "stderr" else "printed"
    return f"```{{.text .{style} .no-copy}}\n{text}\n```"


def _tutorial(path: Path, figures: dict[str, bytes], linked: set[str]) -> Iterator[str]:
    """The blocks of a notebook's page, with the outputs that were stored in it."""
    for position, cell in enumerate(json.loads(path.read_bytes())["cells"]):
        text = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield _relink(text, f"notebooks/{path.name}", linked)
        else:
            yield f"```python\n{text}\n```"
            yield from (_output(output, figures, path.stem) for output in cell["outputs"])
        if position == 0:
            yield f"[Download this notebook]({path.name}){{download}} to run it yourself."


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked: set[str] = set()
    for page in files.documentation_pages():
        page.content_string = _relink(page.content_string, f"docs/{page.src_uri}", linked)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    added: dict[str, str | bytes] = {"overview.md": _relink(readme, "README.md", linked)}
    for path in ROOT.glob("notebooks/*.ipynb"):
        figures: dict[str, bytes] = {}
        added[f"notebooks/{path.stem}.md"] = "\n\n".join(_tutorial(path, figures, linked))
        added[f"notebooks/{path.name}"] = path.read_bytes()
        added |= {f"notebooks/{name}": image for name, image in figures.items()}
    for target in linked:
        if _site_path(target).startswith("repository/") and (ROOT / target).is_file():
            added[_site_path(target)] = (ROOT / target).read_bytes()
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files
