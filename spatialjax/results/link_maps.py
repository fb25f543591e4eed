"""`plot_links`: a matrix of links drawn on a map. Matplotlib and geopandas are imported on first use."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import flag
from spatialjax.core.errors import InputError
from spatialjax.data.labels import is_positional
from spatialjax.data.matching import Match, match_to_map
from spatialjax.data.matrices import read_links, refuse_entries
from spatialjax.data.weights import Weights
from spatialjax.results.regions import Regions, read_map, require_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POSITIVE, _NEGATIVE = "#b2182b", "#2166ac"
_DASHES = (0, (3, 1.2))
# Without a threshold, a matrix with more links for each unit than the first number keeps the second.
_MOST_LINKS, _KEPT_LINKS = 10, 2


def plot_links(
    links: Any,
    map: Any,
    *,
    threshold: float | None = None,
    directed: bool | None = None,
    ids: Any = None,
    label: str = "link",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the links between units on a map, as lines whose widths show their sizes.

    Entry (i, j) is the weight that unit i gives to unit j, so its arrow runs from j to i, the way a shock
    travels. Positive links are solid and red, and negative ones dashed and blue. The diagonal is not drawn.
    Units are matched to the map by label as in `plot_map`, and other regions are hatched.

    Args:
        links: A DataFrame of units by units, such as `Posterior.inclusion` or `NetworkFit.weights(date)`,
            or `Weights` that do not change by date.
        map: A GeoDataFrame of polygons or points, or the path of a file of shapes.
        threshold: Only links above this absolute value are drawn. By default all are, unless there are over
            ten for each unit. Then about the 2 N largest are drawn, and the legend gives the threshold.
        directed: Whether to draw arrows. By default they are drawn if the matrix is not symmetric. With
            False, each pair has one line, for the mean of its two entries.
        ids: The map's column of labels, or a label for each of its rows. By default the index or the
            column that holds the units' labels is found.
        label: What the entries are, for the title of the legend.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from importlib.resources import files
        >>> _, weights = sj.examples.us_income()
        >>> states = files("libpysal") / "examples" / "us_income" / "us48.shp"
        >>> figure = sj.plot_links(weights, states, threshold=0.4, label="weight")
        >>> figure.axes[0].get_legend().get_title().get_text()
        'weight above 0.4 (9 of 214)'
    """
    from matplotlib import collections, pyplot

    shapes, (matrix, units) = read_map(map), _matrix(links)
    require_axes(ax)
    if threshold is not None and numbers("threshold", threshold, (), positive=False) < 0:
        raise InputError(f"The threshold applies to absolute values, so it cannot be {threshold}.")
    regions = Regions.of(shapes, units, _match(links, units, shapes, ids))
    uneven = abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max()
    directed = bool(uneven) if directed is None else flag("directed", directed)
    entries = (matrix if directed else (matrix + matrix.T) / 2).tocoo()
    present = (entries.data != 0) & (entries.row != entries.col if directed else entries.row < entries.col)
    targets, sources, values = entries.row[present], entries.col[present], entries.data[present]
    sizes = np.abs(values)
    threshold = _default_threshold(sizes, len(units)) if threshold is None else float(threshold)
    # The largest links are drawn last, on top of the others.
    shown = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes <= threshold) :]
    title = f"{label} above {threshold:g} ({len(shown):,} of {len(sizes):,})" if threshold else label
    if threshold and (values < 0).any():
        title = title.replace(f"{threshold:g} (", f"{threshold:g} in absolute value (")

    width, height = regions.size()
    if ax is None:
        across = min(7.0, 7.0 * width / height)
        size = (max(across, 5.0), across * height / width + 0.8)
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    blank = ~np.isin(np.arange(len(regions.shapes)), regions.rows)
    regions.draw(ax, np.tile([0.96, 0.96, 0.96, 1.0], (len(blank), 1)), blank, "0.6")
    # Curves and arrowheads are computed in coordinates that have the same scale in both directions.
    stretch, centres = np.array([1.0, regions.aspect]), regions.centres()[regions.rows]
    curves = _curves(centres[sources[shown]] * stretch, centres[targets[shown]] * stretch, 0.14 * directed)
    thickest = float(np.clip(30 / np.sqrt(len(shown) + 1), 0.5, 3.0))
    shares = sizes[shown] / sizes.max(initial=0.0)
    colours = [_NEGATIVE if value < 0 else _POSITIVE for value in values[shown]]
    if len(shown):
        styles: Any = [_DASHES if value < 0 else "solid" for value in values[shown]]
        lines = collections.LineCollection(
            list(curves / stretch), linewidths=_widths(shares, thickest), colors=colours, linestyles=styles
        )
        ax.add_collection(lines, autolim=False).set(alpha=0.8, zorder=3)
    if len(shown) and directed:
        lengths = max(width, height) * (0.007 + 0.005 * _widths(shares, thickest))
        heads = collections.PolyCollection(list(_heads(curves, lengths) / stretch), facecolors=colours)
        ax.add_collection(heads, autolim=False).set(linewidth=0, zorder=3)
    area = float(np.clip(500 / len(units), 0.3, 10))
    ax.scatter(centres[:, 0], centres[:, 1], s=area, color="0.15", linewidths=0, zorder=4)
    _legend(ax, values[shown], thickest, directed, bool(blank.any()), title)
    figure: Any = ax.figure.figure
    return figure


def _matrix(links: Any) -> tuple[Any, pd.Index]:
    """The links as a SciPy array in CSR format, and their units."""
    from scipy import sparse

    if isinstance(links, Weights):
        if links._count > 1:
            raise InputError("These weights change by date. Draw the matrix of one date, as a DataFrame.")
        return links.to_sparse(), links.units
    if isinstance(links, pd.DataFrame) and links.index.nlevels > 1:
        raise InputError("These are the links of several dates. Choose one, as in fit.weights(date).")
    values, units = read_links(links, "the links")
    matrix = sparse.csr_array(values)
    bad = matrix.copy()
    bad.data = ~np.isfinite(matrix.data)
    refuse_entries(bad, matrix, units, "A link is not finite", "Use zero for no link.")
    return matrix, units


def _match(links: Any, units: pd.Index, shapes: Any, ids: Any) -> Match:
    """Weights that were built from a map without labels are matched by a column of that map."""
    columns = links._label_columns if isinstance(links, Weights) and is_positional(units) else None
    for name in () if columns is None or ids is not None else columns:
        with contextlib.suppress(InputError):
            if columns is not None and not (match := match_to_map(pd.Index(columns[name]), shapes)).warning:
                return match
    return match_to_map(units, shapes, ids)


def _default_threshold(sizes: np.ndarray, count: int) -> float:
    """Zero for a sparse matrix. Otherwise a round number that about the largest 2 N links exceed."""
    if len(sizes) <= _MOST_LINKS * count:
        return 0.0
    cut = np.sort(sizes)[-_KEPT_LINKS * count]
    # Rounding down keeps links that tie with the last one.
    digit = 10 ** (np.floor(np.log10(cut)) - 1)
    return float(f"{(np.ceil(cut / digit - 1e-6) - 1) * digit:.2g}")


def _widths(shares: np.ndarray, thickest: float) -> np.ndarray:
    """Line widths in points: in proportion to size, but never too thin to print."""
    return np.maximum(thickest * shares, 0.2)


def _curves(
    starts: Float[np.ndarray, "L 2"], ends: Float[np.ndarray, "L 2"], bend: float
) -> Float[np.ndarray, "L 21 2"]:
    """Parabolas that bend to the right, so that the two directions of a pair stay apart."""
    along, chords = np.linspace(0, 1, 21)[None, :, None], (ends - starts)[:, None]
    return starts[:, None] + along * chords + 2 * bend * along * (1 - along) * chords[..., ::-1] * [1, -1]


def _heads(curves: Float[np.ndarray, "L 21 2"], lengths: np.ndarray) -> Float[np.ndarray, "L 3 2"]:
    """Triangles past the middle of each curve. At its end, those of several links would overlap."""
    middles, tangents = curves[:, 13], curves[:, 14] - curves[:, 12]
    norms = np.linalg.norm(tangents, axis=1, keepdims=True)
    ahead = tangents / np.where(norms > 0, norms, 1.0) * np.minimum(lengths[:, None], 5 * norms) / 2
    aside = 0.8 * ahead[:, ::-1] * [1, -1]
    return np.stack([middles + ahead, middles - ahead + aside, middles - ahead - aside], axis=1)


def _legend(ax: "Axes", values: np.ndarray, thickest: float, directed: bool, blank: bool, title: str) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys: list[Any] = []
    if len(values):
        sizes, negative = np.abs(values), values < 0
        mixed = negative.any() and not negative.all()
        colour = "0.25" if mixed else _NEGATIVE if negative.all() else _POSITIVE
        line: Any = {"color": colour, "linestyle": _DASHES if negative.all() else "solid"}
        for size in dict.fromkeys(float(f"{one:.2g}") for one in np.linspace(sizes.min(), sizes.max(), 3)):
            width, shown = float(_widths(size / sizes.max(), thickest)), -size if negative.all() else size
            keys.append(Line2D([], [], linewidth=width, label=f"{shown:g}", **line))
        if mixed:
            keys.append(Line2D([], [], color=_POSITIVE, label="positive"))
            keys.append(Line2D([], [], color=_NEGATIVE, linestyle=_DASHES, label="negative"))
        if directed:
            keys.append(Line2D([], [], color=colour, linewidth=0.8, marker=">", label="to the unit affected"))
    if blank:
        keys.append(Patch(facecolor="white", edgecolor="0.55", hatch="/////", label="not in the data"))
    style: Any = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "columnspacing": 1.2}
    keys = keys or [Line2D([], [], linestyle="none", label="no links")]
    columns = len(keys) if len(keys) <= 6 else 4
    ax.legend(handles=keys, title=title, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, **style)
