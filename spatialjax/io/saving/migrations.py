"""From the fields that older versions of the format hold to those of the current one.

A step gets an object's fields after its parts have been read. A part of a kind that no longer exists stays
a dict of its fields.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Fields = dict[str, Any]

_RENAMED_KINDS = {"delta inference": "inference", "GARCH law": "volatility model"}
_RENAMED_FIELDS = {"law": "volatility", "heavy": "student_t"}
# Kinds of version 1 that are read only as parts of others.
OBSOLETE = ("first step", "solution")


def _inference(old: Fields, build: Callable[[str, Fields], Any]) -> Fields:
    """Version 1 had the links' slopes in place of a Jacobian, except for volatilities and correlations."""
    new = {
        name: old[name] for name in ("layout", "rows", "values", "flags", "hessian", "scores", "constraints")
    }
    new |= {
        "corrected": old.get("corrected"),
        "derived": old["derived"],
        "jacobian": old.get("jacobian"),
        **dict.fromkeys(("link", "information", "clusters", "concentrated")),
    }
    if new["jacobian"] is None:
        new["jacobian"] = np.diag(old["slopes"])[:, old["flags"] == ""]
        new["link"] = build(
            "link scale", {name: old[name] for name in ("point", "slopes", "limits", "persistences")}
        )
    return new


def _request(fixed: Any, start: Any, starts: int, max_iterations: Any) -> Fields:
    bounds = np.full((2, len(fixed)), np.nan)
    return {
        "fixed": fixed,
        "start": start,
        "bounds": bounds,
        "starts": np.asarray(starts),
        "max_iterations": max_iterations,
    }


def _from_version_1(kind: str, old: Fields, build: Callable[[str, Fields], Any]) -> tuple[str, Fields]:
    kind = _RENAMED_KINDS.get(kind, kind)
    fields = {_RENAMED_FIELDS.get(name, name.removeprefix("_")): part for name, part in old.items()}
    if kind == "inference":
        fields = _inference(fields, build)
    elif kind == "Bayesian model":
        fields |= {"correction": False, "lags_common": False}
    elif kind == "regression options":
        fields["correction"] = False
    elif kind in ("spatial score model", "latent model"):
        # Common regressors had no theta, and rho had the same range whether or not it moved.
        fields |= {"lagged": None, "lags_common": False, "rho_range": (-1 / old["radius"], 1 / old["radius"])}
    elif kind == "search request":
        # The default was saved as four starts, and twelve at most.
        starts = old["starts"] if old["starts"] == old["most_starts"] else 0
        fields = _request(old["fixed"], old["start"], starts, old["budget"])
    elif kind == "GARCH fit":
        first = fields.pop("first")
        fields |= {
            "volatility": first["volatility"],
            "backcast": first["start"],
            "codes": first["solutions"]["status"].code,
        }
    elif kind == "DCC fit":
        inference, starts = fields["inference"], fields.pop("starts") or 0
        del fields["held"]
        fixed = np.where(inference.flags == "fixed", inference.values, np.nan)
        request = _request(fixed, np.full(len(fixed), np.nan), starts, np.asarray(150 + len(fixed)))
        fields["request"] = build("search request", request)
    return kind, fields


# The fields that version 3 added, with the values that give the earlier behaviour.
_ADDED_IN_3: dict[str, Fields] = {
    "weights": {"label_columns": None},
    "distances": {"label_columns": None},
    "labelled matrix": {"label_columns": None},
    "score model": {"weights": None},
    "spatial score model": {"mixture": None, "error_weights": None, "dependence": "common"},
    "latent model": {"mixture": None, "error_weights": None, "dependence": "common"},
    "distance-decay model": {"form": "lag", "lagged": None, "lags_common": False},
    "volatility model": {"lags": 0, "gaps": False, "regressors": ()},
    "DCC model": {"asymmetric": False, "likelihood": "full", "missing": "refuse", "fitted_marginals": None},
    "Laplace": {"shared": False},
    "network model": {
        "errors": "normal",
        "intercept": "none",
        "mean_reverting": False,
        "volatility": None,
        "fitted_marginals": None,
    },
    "network fit": {"marginals": None},
}


def _spectral_radii(paths: Fields, times: pd.Index) -> Fields:
    stacks = {
        f"spectral_radius{name[1:]}": paths[name].to_numpy() for name in ("W", "W_smoothed") if name in paths
    }
    return {
        name: pd.Series(
            np.abs(np.linalg.eigvals(w.reshape(len(times), -1, w.shape[1]))).max(axis=1), times, name=name
        )
        for name, w in stacks.items()
    }


def upgraded(
    version: int, kind: str, fields: Fields, build: Callable[[str, Fields], Any]
) -> tuple[str, Fields]:
    """An object's kind and fields in the current version. `build` makes an object of that version."""
    if version < 2:
        kind, fields = _from_version_1(kind, fields, build)
    if version < 3:
        fields = fields | _ADDED_IN_3.get(kind, {})
        if kind == "DCC fit":
            fields["long_run"] = (
                {"target": fields["target"].to_numpy()} if fields["model"].target == "sample" else {}
            )
        if kind == "network fit":
            fields["paths"] = fields["paths"] | _spectral_radii(fields["paths"], fields["panel"].times)
        if "scaling" in fields:
            plain = build("recursion", dict.fromkeys(("orders", "drivers", "per_entry", "random_walk"), ()))
            fields |= {"recursion": plain, "penalty": None}
    return kind, fields
