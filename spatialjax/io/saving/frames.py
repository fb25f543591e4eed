"""pandas objects as nodes of a saved result."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Node = dict[str, Any]
Coder = Callable[[Any], Any]


def _column(values: Any, encode: Coder) -> Node:
    """The values of an index or series. Whatever NumPy cannot hold without pickling is a list."""
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.PeriodDtype):
        return {"periods": encode(array.asi8), "dtype": str(dtype)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"utc": encode(array.tz_convert(None).to_numpy()), "zone": encode(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": encode(array.codes),
            "categories": encode(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": encode(values.to_numpy())}
    return {"list": encode(values.tolist()), "dtype": str(dtype)}


def _index(node: Node, decode: Coder) -> pd.Index:
    if "periods" in node:
        return pd.PeriodIndex.from_ordinals(decode(node["periods"]), freq=node["dtype"][len("period[") : -1])
    if "utc" in node:
        # Given its name, each version of pandas makes the kind of zone that it would make for the user.
        zone = decode(node["zone"])
        return pd.DatetimeIndex(decode(node["utc"])).tz_localize("UTC").tz_convert(getattr(zone, "key", zone))
    if "codes" in node:
        return pd.Index(
            pd.Categorical.from_codes(decode(node["codes"]), decode(node["categories"]), node["ordered"])
        )
    if "array" in node:
        return pd.Index(decode(node["array"]))
    # What "str" means depends on the version of pandas.
    return pd.Index(
        decode(node["list"]), dtype=None if node["dtype"] == "str" else node["dtype"], tupleize_cols=False
    )


def _frequency(offset: Any, encode: Coder) -> Any:
    """Its name, or for one that has none, such as a calendar with holidays, its arguments."""
    with contextlib.suppress(ValueError):
        if pd.tseries.frequencies.to_offset(offset.freqstr) == offset:
            return offset.freqstr
    options = {name: one for name, one in offset.kwds.items() if name != "calendar"}
    return {"offset": type(offset).__name__, "n": offset.n, "options": encode(options)}


def _offset(node: Any, decode: Coder) -> Any:
    if isinstance(node, str):
        return node
    kinds = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
    return kinds[node["offset"]](node["n"], **decode(node["options"]))


def encoded(value: pd.Index | pd.Series | pd.DataFrame, encode: Coder) -> Node:
    if isinstance(value, pd.MultiIndex):
        parts = {
            "levels": list(value.levels),
            "codes": list(map(np.asarray, value.codes)),
            "names": list(value.names),
        }
        return {"type": "multi-index"} | {name: encode(part) for name, part in parts.items()}
    if isinstance(value, pd.RangeIndex):
        return {
            "type": "range-index",
            "range": [value.start, value.stop, value.step],
            "name": encode(value.name),
        }
    if isinstance(value, pd.Index):
        regular = isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) and value.freq is not None
        frequency = {"frequency": _frequency(value.freq, encode)} if regular else {}
        return {"type": "index", "values": _column(value, encode), "name": encode(value.name)} | frequency
    if isinstance(value, pd.Series):
        return {
            "type": "series",
            "values": _column(value, encode),
            "index": encode(value.index),
            "name": encode(value.name),
        }
    node = {"type": "frame", "index": encode(value.index), "columns": encode(value.columns)}
    if (
        value.dtypes.nunique() == 1
        and isinstance(dtype := value.dtypes.iloc[0], np.dtype)
        and dtype.kind in "biuf"
    ):
        return node | {"array": encode(value.to_numpy())}
    return node | {"values": [_column(column, encode) for _, column in value.items()]}


def decoded(node: Node, decode: Coder) -> Any:
    kind = node["type"]
    if kind == "multi-index":
        return pd.MultiIndex(decode(node["levels"]), decode(node["codes"]), names=decode(node["names"]))
    if kind == "range-index":
        return pd.RangeIndex(*node["range"], name=decode(node["name"]))
    if kind == "index":
        index = _index(node["values"], decode).rename(decode(node["name"]))
        if "frequency" not in node:
            return index
        offset = _offset(node["frequency"], decode)
        # After a change of zone, pandas 2 keeps a frequency that the dates no longer have.
        with contextlib.suppress(ValueError):
            return type(index)(index, freq=offset)
        return index
    if kind == "series":
        return pd.Series(_index(node["values"], decode), decode(node["index"]), name=decode(node["name"]))
    index, columns = decode(node["index"]), decode(node["columns"])
    if "array" in node:
        return pd.DataFrame(np.array(decode(node["array"])), index, columns)
    series = {k: pd.Series(_index(one, decode)) for k, one in enumerate(node["values"])}
    return pd.DataFrame(series, index=range(len(index))).set_axis(index).set_axis(columns, axis=1)


KINDS = ("multi-index", "range-index", "index", "series", "frame")
