"""`plot_map`: a result by unit as a choropleth. Matplotlib and geopandas are imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialjax.core.arrays import numbers
from spatialjax.core.checks import choose, flag
from spatialjax.core.errors import InputError, listing
from spatialjax.data.labels import as_index
from spatialjax.data.matching import Match, Unmatched, match_to_map
from spatialjax.data.plots import axes_grid, plain
from spatialjax.results.bands import Bands
from spatialjax.results.plots import COLOURS
from spatialjax.results.regions import Regions, read_map, require_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_MAPS = 24
_MOST_CATEGORIES = 40


def plot_map(
    values: Any,
    map: Any,
    *,
    ids: Any = None,
    label: str | None = None,
    categorical: bool | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a result by unit on a map, with each region coloured by its value.

    Units are matched to the map by label, and a unit that the map lacks is an error. Regions without a
    value are hatched. Values of both signs get a scale from blue to red that is centred on zero.

    Args:
        values: A Series or dict by unit. A DataFrame with the units on either axis gives up to 24 small
            maps on one colour scale. Of `Bands`, the estimate is drawn.
        map: A GeoDataFrame of polygons or points, or the path of a file of shapes. It is drawn in its own
            projection.
        ids: The map's column of labels, or a label for each of its rows. By default the index or the
            column that holds the units' labels is found.
        label: The title of the colour bar or legend. The default is the name of the Series. A name that
            is a date becomes the title of the map.
        categorical: Whether the values are groups, such as communities. By default text, booleans and
            pandas categories are, and so are whole numbers from zero up with at most 12 distinct values,
            if some unit shares its value with another.
        limits: The values at the two ends of the colour scale. By default it covers all values.
        cmap: A matplotlib colour map or its name.
        ax: The axes to draw one map on. By default a new figure is made.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from importlib.resources import files
        >>> panel, _ = sj.examples.us_income()
        >>> states = files("libpysal") / "examples" / "us_income" / "us48.shp"
        >>> figure = sj.plot_map(panel.to_frame().loc[[1932, 2009]], states, label="growth, %")
        >>> [ax.get_title() for ax in figure.axes[:2]]
        ['1932', '2009']
    """
    from matplotlib import patches

    shapes, values = read_map(map), values.estimate if isinstance(values, Bands) else values
    require_axes(ax)
    frame, match = _by_unit(values, shapes, ids)
    count = frame.shape[1]
    if count > (_MOST_MAPS if ax is None else 1):
        room = f"a figure holds {_MOST_MAPS}" if ax is None else "one axes holds one"
        raise InputError(f"These are {count} maps ({listing(frame.columns, 3)}), and {room}. Select fewer.")
    name = values.name if isinstance(values, pd.Series) else None
    if label is None:
        label = plain(name).replace("_", " ") if isinstance(name, str) else ""
    cells, known = frame.to_numpy(dtype=object), frame.notna().to_numpy()
    if not known.any():
        raise InputError("All the values are missing, so there is nothing to draw.")
    grouped = _are_groups(frame) if categorical is None else flag("categorical", categorical)
    if grouped:
        if limits is not None:
            raise InputError("limits= is for numbers, and these values are groups. Pass categorical=False.")
        palette = _palette(frame, cmap)
        painted = np.array([palette[cell] for cell in cells[known]])
    else:
        amounts = _amounts(frame)[known]
        scale, extend = _scale(amounts, limits, cmap)
        painted = scale.to_rgba(amounts)

    regions = Regions.of(shapes, frame.index, match)
    colours, blank = np.ones((len(regions.shapes), count, 4)), np.ones((len(regions.shapes), count), bool)
    units, maps = np.nonzero(known)
    colours[regions.rows[units], maps], blank[regions.rows[units], maps] = painted, False
    figure, axes = (ax.figure.figure, [ax]) if ax is not None else _figure(count, regions)
    for k, one in enumerate(axes):
        regions.draw(one, colours[:, k], blank[:, k], "0.3")
        # A row of a frame has its date as its name.
        if isinstance(values, pd.DataFrame) or not isinstance(name, str | None):
            one.set_title(_title(frame.columns, k), fontsize="medium")

    keys = []
    if grouped:
        keys = [patches.Patch(facecolor=colour, label=_name(name)) for name, colour in palette.items()]
    else:
        figure.colorbar(scale, ax=axes, shrink=0.7, aspect=25, pad=0.02, extend=extend, label=label)
    if blank.any():
        keys.append(patches.Patch(facecolor="white", edgecolor="0.55", hatch="/////", label="no value"))
    if keys:
        rows = -(-len(keys) // (9 if max(len(str(key.get_label())) for key in keys) <= 8 else 4))
        style = {"handles": keys, "frameon": False, "fontsize": "small", "ncols": -(-len(keys) // rows)}
        style |= {"handlelength": 1.4, "columnspacing": 1.2}
        style["title"] = label if grouped else None
        if count == 1:
            axes[0].legend(loc="upper center", bbox_to_anchor=(0.5, 0), **style)
        else:
            figure.legend(loc="outside lower center", **style)
    return figure


def _name(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    whole = (int(part) if isinstance(part, float) and part.is_integer() else part for part in parts)
    return plain(", ".join(str(part).removesuffix(" 00:00:00") for part in whole))


def _title(columns: pd.Index, k: int) -> str:
    """A year or a word explains itself, but a small number needs the name of its axis, as in "order 2"."""
    counts = columns.name is not None and pd.api.types.is_integer_dtype(columns) and columns.max() < 1000
    return _name(f"{columns.name} {columns[k]}" if counts else columns[k])


def _by_unit(values: Any, shapes: Any, ids: Any) -> tuple[pd.DataFrame, Match]:
    """The values with a row for each unit and a column for each map, and the units' rows in the map."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, pd.Series | pd.DataFrame) or values.size == 0:
        raise InputError(
            "The values must be a Series, dict or DataFrame by unit that is not empty. Label an array by "
            "pd.Series(values, index=panel.units)."
        )
    sides = [values.to_frame()] if isinstance(values, pd.Series) else [values, values.T]
    if not (sides := [side for side in sides if side.index.nlevels == 1]):
        raise InputError("The values have an index of several levels. Select one value for each unit first.")
    outcomes: list[tuple[tuple[bool, bool, int], pd.DataFrame, Match | InputError]] = []
    for side in sides:
        outcome: Match | InputError
        try:
            outcome = match_to_map(as_index(side.index, len(side), "units"), shapes, ids)
            hits, doubtful = len(side), bool(outcome.warning)
        except InputError as error:
            outcome, hits, doubtful = error, error.hits if isinstance(error, Unmatched) else 0, False
        # Dates and other small numbers may match a column of codes by chance. So the units are the side
        # whose names are on the map, or else the side with more codes on it, even if a few are wrong.
        named = hits > 0 and side.index.inferred_type == "string" and not side.index.str.isdecimal().all()
        outcomes.append(((named, hits > 0 and not doubtful, hits), side, outcome))
    _, frame, outcome = max(outcomes, key=lambda one: one[0])
    if isinstance(outcome, InputError):
        raise InputError(str(outcome))
    return frame, outcome


def _are_groups(frame: pd.DataFrame) -> bool:
    cells = frame.to_numpy(dtype=object)[frame.notna().to_numpy()]
    kind = pd.api.types.infer_dtype(cells)
    if any(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes):
        return True
    if kind == "integer":
        return min(cells) >= 0 and len(set(cells)) <= 12 and (frame.nunique() < frame.count()).any()
    return kind in ("string", "boolean")


def _palette(frame: pd.DataFrame, cmap: Any) -> dict[Any, Any]:
    """A colour for each group. Communities 1 to 9 have those of the timeline of communities."""
    from matplotlib import colors

    present = set(frame.to_numpy(dtype=object)[frame.notna().to_numpy()])
    declared = [name for dtype in frame.dtypes for name in getattr(dtype, "categories", ())]
    ranked = sorted(present, key=lambda name: (isinstance(name, str), name))
    groups = [name for name in dict.fromkeys([*declared, *ranked]) if name in present]
    if len(groups) > _MOST_CATEGORIES:
        raise InputError(
            f"There are {len(groups)} groups, and a legend holds {_MOST_CATEGORIES}. Merge some."
        )
    if cmap is None and len(groups) <= len(COLOURS):
        own = {name: COLOURS[int(name) - 1] for name in groups if name in range(1, len(COLOURS) + 1)}
        free = iter(colour for colour in COLOURS if colour not in own.values())
        return {name: colors.to_rgba(own.get(name) or next(free)) for name in groups}
    shades = _colour_map(cmap, "tab20" if len(groups) <= 20 else "turbo")
    at = np.arange(len(groups)) if len(groups) <= shades.N <= 20 else np.linspace(0, 1, len(groups))
    return dict(zip(groups, shades(at), strict=True))


def _colour_map(cmap: Any, default: str) -> Any:
    from matplotlib import colormaps, colors

    if isinstance(cmap, colors.Colormap):
        return cmap
    return colormaps[default if cmap is None else choose("colour map", cmap, colormaps)]


def _amounts(frame: pd.DataFrame) -> np.ndarray:
    try:
        amounts = frame.astype(object).where(frame.notna(), np.nan).to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise InputError("Not all the values are numbers. Select those, or pass categorical=True.") from None
    if (infinite := np.isinf(amounts).any(axis=1)).any():
        raise InputError(f"The values of {listing(frame.index[infinite])} are infinite. Set them to NaN.")
    return amounts


def _scale(amounts: np.ndarray, limits: Any, cmap: Any) -> tuple[Any, str]:
    """The colour scale, and the ends of the colour bar beyond which some values lie."""
    from matplotlib import cm, colors

    least, most = amounts.min(), amounts.max()
    # Rounding can leave a response that is exactly zero slightly negative.
    if min(-least, most) > 1e-9 * max(-least, most):
        low, high = -max(-least, most), max(-least, most)
    elif least == most:
        low, high = sorted((0.0, least or 1.0))
    else:
        low, high = (0.0 if abs(end) < 1e-9 * (most - least) else end for end in (least, most))
    if limits is not None:
        low, high = numbers("limits", limits, (2,), positive=False)
        if low >= high:
            raise InputError(f"limits must be (lowest, highest), not {limits!r}.")
    shades = _colour_map(cmap, "RdBu_r" if low < 0 < high else "Blues_r" if high <= 0 else "OrRd")
    if low < 0 < high != -low:
        # Cutting off the shorter side keeps zero in the middle colour, and -x as dark as x.
        shades = colors.ListedColormap(shades(0.5 + np.linspace(low, high, 256) / (2 * max(-low, high))))
    beyond = 0 if limits is None else int(least < low) + 2 * int(most > high)
    return cm.ScalarMappable(colors.Normalize(low, high), shades), ("neither", "min", "max", "both")[beyond]


def _figure(count: int, regions: Regions) -> tuple[Any, list["Axes"]]:
    width, height = regions.size()
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    across = min(6.0 if count == 1 else 7.6 / columns, 6.0 * width / height)
    return axes_grid(
        count, columns, lambda rows: (columns * across + 1.1, rows * (across * height / width + 0.3) + 0.5)
    )
