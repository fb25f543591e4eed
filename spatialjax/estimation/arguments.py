"""Checks of the dictionaries of parameters that users pass: `params`, `start`, `fixed` and `bounds`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from spatialjax.core.arrays import Params, as_float, is_traced, namespace
from spatialjax.core.checks import choose, entries, require_all, whole_number
from spatialjax.core.errors import BoundWarning, InputError, listing, suggestion, warn
from spatialjax.data.labels import is_positional
from spatialjax.data.matching import find_match
from spatialjax.estimation.parameters import Parameter
from spatialjax.estimation.space import Request, layout_of


class Options(NamedTuple):
    """The arguments of `fit` and `estimate`, as the user gave them."""

    start: Any = None
    fixed: Any = None
    bounds: Any = None
    starts: int | None = None
    max_iterations: int | None = None
    check: bool = True


class Named(dict[str, Any]):
    """The dict that users' functions get, which explains a misspelt name."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"There is no {name!r} here.{suggestion(name, self)} The names are {listing(self, 20)}."
        )


class Parameters(NamedTuple):
    """A model's parameters, as users name them.

    Attributes:
        declared: The entries of `params`.
        labels: The labels of a vector's entries, from its name and length.
        conditions: What those parameters that are present must satisfy together, by its description.
        broadcast: Whether one number may stand for a whole vector in `params`, as it may in the others.
        hints: For some names, a sentence to add if the shape is wrong.
    """

    declared: dict[str, Parameter]
    labels: Callable[[str, int], pd.Index]
    conditions: Callable[[Params], dict[str, Any]] = lambda params: {}
    broadcast: bool = True
    hints: Mapping[str, str] = {}

    def rows(self) -> list[str]:
        """A name for each entry."""
        return layout_of(self.declared).rows(lambda name: self.labels(name, *self.declared[name].shape))

    def _ordered(self, name: str, value: Any, what: str, partial: bool) -> list[Any]:
        """A mapping or series as a list in the order of the labels, with NaN for entries left out."""
        one = self.declared[name]
        labels, given = self.labels(name, (one.shape or one.also)[0]), dict(value.items())
        if len(value) == len(labels) and (is_positional(labels) or isinstance(value, pd.Series)):
            values = list(given.values())
            match = find_match(labels, pd.Series(value).index, f"the entries of {what}")
            return [values[k] for k in match.order]
        given = {choose(f"entry of {name}", key, labels): entry for key, entry in given.items()}
        if not partial and len(given) < len(labels):
            absent = listing(label for label in labels if label not in given)
            raise InputError(
                f"{what} needs a value for each of the {len(labels)} entries, and lacks {absent}."
            )
        return [given.get(label, np.nan) for label in labels]

    def checked(self, values: Any, role: str, *, partial: bool = False) -> Params:
        """Check names, shapes and ranges. If `partial`, names and entries may be left out."""
        if isinstance(values, Mapping):
            for name in values.keys() - self.declared.keys():
                if {f"{name}_{part}" for part in ("level", "gain", "persistence")} & self.declared.keys():
                    parts = listing(key for key in self.declared if key.rpartition("_")[0] == name)
                    raise InputError(
                        f"{name!r} is dynamic in this model, so {role} takes {parts} in its place."
                    )
        result = {}
        for name, value, what in entries(values, self.declared, role):
            one = self.declared[name]
            if (one.shape or one.also) and isinstance(value, Mapping | pd.Series):
                value = self._ordered(name, value, what, partial)
            value, scalar = as_float(value, what), partial or self.broadcast
            shapes = [shape for shape in (one.shape, one.also) if shape]
            if value.shape not in shapes and (value.ndim or (one.shape and not scalar)):
                wanted = ["be a number"] * (scalar or not shapes) + [
                    f"have shape {one}" for one in shapes[:1]
                ]
                raise InputError(
                    f"{what} must {' or '.join(wanted)}, not {value.shape}.{self.hints.get(name, '')}"
                )
            result[name] = value if value.ndim or one.also else value * np.ones(one.shape)
        whole = {
            name: value for name, value in result.items() if is_traced(value) or np.isfinite(value).all()
        }
        if partial or whole.keys() == self.declared.keys():
            self.refuse_violations(whole, role)
        for name, value in result.items():
            self._require_range(
                name, value, role, partial and np.ndim(values[name]) + isinstance(values[name], Mapping) > 0
            )
        if not partial:
            require_all(result, self.declared, role)
        return result

    def _require_range(self, name: str, value: Any, role: str, gaps: bool) -> None:
        one = self.declared[name]
        if is_traced(value, one.lower, one.upper):
            return
        any_real = one.any_fixed and role != "start"
        if not np.all((np.isfinite(value) if any_real else one.contains(value)) | (np.isnan(value) & gaps)):
            raise InputError(
                f"{role}[{name!r}] must be {'finite' if any_real else one.requirement}, but is {value}."
            )

    def refuse_violations(self, params: Params, role: str) -> None:
        """Name the first of the conditions that concrete values break."""
        for condition, holds in self.conditions(params).items():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(f"{role} must satisfy {condition}.")

    def _pair(self, one: Parameter, pair: Any, what: str) -> list[float]:
        if pair is np.nan:
            return [np.nan, np.nan]
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2 or any(map(np.ndim, pair)):
            raise InputError(
                f"{what} must be a pair (low, high), with None for an end that keeps its default, not "
                f"{pair!r}."
            )
        if is_traced(pair):
            raise InputError(f"{what} must hold concrete numbers. Pass bounds from outside jit and vmap.")
        low, high = (np.nan if end is None else float(as_float(end, what)) for end in pair)
        if is_traced(one.lower, one.upper, one.centre, one.scale, one.search):
            return [low, high]
        if low < one.lower or high > one.upper or low >= one.upper or high <= one.lower:
            raise InputError(
                f"{what} is {tuple(pair)}, but the model needs that parameter to be {one.requirement}."
                + " A value beyond that can be given in fixed=." * one.any_fixed
            )
        if low >= high or not np.all(np.less(*one.limits(low, high))):
            raise InputError(
                f"{what} is {tuple(pair)}, which leaves no range to search. Give both ends with low < high, "
                "or for a single value use fixed=."
            )
        return [low, high]

    def _bounds(self, bounds: Any) -> Any:
        layout = layout_of(self.declared)
        result = np.full((layout.size, 2), np.nan)
        for name, value, what in entries(bounds, self.declared, "bounds"):
            one = self.declared[name]
            by_label = one.shape and isinstance(value, Mapping)
            pairs = self._ordered(name, value, what, True) if by_label else [value]
            result[layout.slices[name]] = [self._pair(one, pair, what) for pair in pairs]
        return result.T

    def request(self, options: Options, most_starts: int) -> Request:
        """The options as arrays."""
        layout = layout_of(self.declared)
        fixed, start = (
            self.checked({} if values is None else values, role, partial=True)
            for values, role in ((options.fixed, "fixed"), (options.start, "start"))
        )
        both = {
            name: value
            for name, value in (start | fixed).items()
            if is_traced(value) or np.isfinite(value).all()
        }
        self.refuse_violations(both, "start and fixed together")
        request = Request.default(layout.size)
        if options.starts is not None:
            request = request._replace(
                starts=np.asarray(whole_number("starts", options.starts, 1, most_starts))
            )
        if options.max_iterations is not None:
            most = whole_number("max_iterations", options.max_iterations, 1)
            request = request._replace(max_iterations=np.asarray(most))
        unset = dict.fromkeys(self.declared, np.nan)
        request = request._replace(
            fixed=layout.flatten(unset | fixed, namespace(fixed)),
            start=layout.flatten(unset | start, namespace(start)),
            bounds=self._bounds({} if options.bounds is None else options.bounds),
        )
        if not is_traced(request):
            self._check_against_bounds(request)
        return request

    def _check_against_bounds(self, request: Request) -> None:
        layout, (low, high) = layout_of(self.declared), request.bounds
        if (outside := (request.fixed < low) | (request.fixed > high)).any():
            raise InputError(
                f"The fixed value of {listing(np.array(self.rows())[outside])} is outside its bounds. "
                "Drop one of the two."
            )
        for name, one in self.declared.items():
            at = layout.slices[name]
            if np.isnan(request.start[at]).all() or is_traced(one.centre, one.scale, one.search):
                continue
            (lower, upper), start = one.limits(low[at], high[at]), one.unconstrain(request.start[at])
            outside[at] = np.isnan(request.fixed[at]) & ((start < lower - 1e-6) | (start > upper + 1e-6))
        if outside.any():
            warn(
                f"The start of {listing(np.array(self.rows())[outside])} is outside the range that is "
                "searched, and was moved to its edge. bounds= sets another range.",
                BoundWarning,
            )


def checked_state(state: Any, shapes: Mapping[str, tuple[int, ...]]) -> Params | None:
    """A state from which a filter resumes."""
    if state is None:
        return None
    if not isinstance(state, Mapping) or {name: np.shape(value) for name, value in state.items()} != shapes:
        raise InputError(f"state must be the `.state` of an earlier result, with the shapes {shapes}.")
    return {name: as_float(value, "state") for name, value in state.items()}
