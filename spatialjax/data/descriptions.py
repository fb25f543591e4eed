"""Summary statistics of a panel, and the small tables that a notebook shows for panels and matrices."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

# A notebook shows this many rows and columns of the data.
CORNER = 6


def statistics(values: Float[np.ndarray, "T N"], units: pd.Index) -> pd.DataFrame:
    """The table of `Panel.describe` for one variable."""
    frame = pd.DataFrame(np.asarray(values, dtype=float), columns=units)
    centred = frame - frame.mean()
    # Rounding leaves a constant series a tiny variance, which must not be divided by.
    scaled = centred / np.sqrt((centred**2).mean()).where(frame.max() > frame.min())
    return pd.DataFrame(
        {
            "observations": frame.count(),
            "mean": frame.mean(),
            "sd": frame.std(),
            "min": frame.min(),
            "max": frame.max(),
            "skewness": (scaled**3).mean(),
            "kurtosis": (scaled**4).mean(),
            "autocorrelation": (scaled * scaled.shift()).sum(min_count=1) / frame.count(),
        }
    )


def spread(values: np.ndarray) -> str:
    """The range and the mean of some numbers, in words."""
    return f"{values.min():.4g} to {values.max():.4g}, mean {values.mean():.4g}" if values.size else "none"


def as_html(title: str, facts: Mapping[str, str], corner: pd.DataFrame | None = None, of: str = "") -> str:
    """A title, a table of facts, and the first rows and columns of the data, which `of` names."""

    def row(name: Any, cells: Any, tag: str = "td", side: str = "right") -> str:
        texts = "".join(f'<{tag} style="text-align: {side}">{_text(cell)}</{tag}>' for cell in cells)
        return f'<tr><th style="text-align: left">{_text(name)}</th>{texts}</tr>'

    parts = [f"<strong>{_text(title)}</strong><table>"]
    parts += [*(row(name, [fact], side="left") for name, fact in facts.items()), "</table>"]
    if corner is not None:
        parts += [f"<details><summary>{_text(of)}</summary><table>", row("", corner.columns, "th")]
        for name, values in zip(corner.index, corner.to_numpy(), strict=True):
            parts.append(row(name, [f"{value:.4g}" for value in values]))
        parts.append("</table></details>")
    # These classes stop Jupyter from reading dollar signs in labels as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text(label: Any) -> str:
    return escape(str(label).removesuffix(" 00:00:00"))
