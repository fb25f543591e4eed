"""Typeset the equations as MathML when the site is built, so that a page needs no script or network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

_LOG = get_plugin_logger("mathematics")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def mathml(latex: str, block: bool) -> str:
    """Convert one equation. Raises ValueError for a command that the converter does not know."""
    # The converter knows the layout of `aligned` only under the name `align*`.
    markup = convert(latex.replace("{aligned}", "{align*}"), display="block" if block else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+", markup):
        raise ValueError(f"unknown command {unknown[0]}")
    return markup


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def replace(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        try:
            return f'<{tag} class="arithmatex">{mathml(latex, tag == "div")}</{tag}>'
        except Exception as error:  # The converter's errors have no common base.
            _LOG.warning(f"{page.file.src_uri}: cannot typeset {latex!r}: {error!r}")
            return match[0]

    content = _EQUATION.sub(replace, content)
    if "$$" in re.sub(r"<code.*?</code>", "", content, flags=re.DOTALL):
        _LOG.warning(f"{page.file.src_uri}: an equation in $$ needs a blank line before and after it")
    return content
