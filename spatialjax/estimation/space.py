"""`ParameterSpace`: from the vector that the optimiser moves to a model's parameters, and back."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spatialjax.core.arrays import AnyArray, Params, Pytree, is_traced, namespace, static
from spatialjax.core.layout import Layout
from spatialjax.estimation.parameters import LINKS, Parameter
from spatialjax.estimation.simplex import Simplex

Vector: TypeAlias = Float[AnyArray, " P"]
Matrix: TypeAlias = Float[AnyArray, "P P"]
Mask: TypeAlias = Bool[AnyArray, " P"]

# A coordinate is collinear with others if they leave less than this share of its curvature.
_COLLINEAR = 1e-4
_MEMORIES = np.array([0, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99])


class Request(NamedTuple):
    """The user's options for the optimiser. They are arrays, so that changing one compiles nothing.

    Attributes:
        fixed: The fixed values in natural units, and NaN for the others, like the next two.
        start: The starting values.
        bounds: The lower and the upper bounds.
        starts: The number of starts, or 0 for the family's default.
        max_iterations: The most evaluations in one optimiser run.
    """

    fixed: Float[AnyArray, " P"]
    start: Float[AnyArray, " P"]
    bounds: Float[AnyArray, "2 P"]
    starts: Int[AnyArray, ""]
    max_iterations: Int[AnyArray, ""]

    @classmethod
    def default(cls, size: int) -> "Request":
        unset = np.full(size, np.nan)
        return cls(unset, unset, np.stack([unset, unset]), np.asarray(0), np.asarray(150 + size))


class Box(NamedTuple):
    """Limits and longest steps of the coordinates.

    `switch[i]` is the coordinate whose being zero removes coordinate i from the model, or -1.
    """

    lower: Vector
    upper: Vector
    stride: Vector
    switch: Int[AnyArray, " P"]

    def blocked(self, point: Vector, gradient: Vector) -> Mask:
        """Coordinates on a limit that the loss pushes against."""
        # Where symmetry makes the gradient zero on a limit, its sign is rounding.
        return ((point <= self.lower) & (gradient >= -1e-9)) | ((point >= self.upper) & (gradient <= 1e-9))

    def idle(self, point: Vector) -> Mask:
        """Coordinates that have no effect at `point`: their switch is zero, or is itself switched off."""
        switched = self.switch >= 0
        off = switched & (point[self.switch] == 0)
        return off | (switched & off[self.switch])


def layout_of(declared: Mapping[str, Parameter]) -> Layout:
    return Layout({name: one.shape for name, one in declared.items()})


@functools.lru_cache
def _layout(links: tuple[tuple[str, tuple[int, ...], str], ...]) -> Layout:
    return Layout({name: shape for name, shape, _ in links})


class ParameterSpace(Pytree):
    """The links, limits and fixed values of a model's parameters.

    A point has one coordinate for each entry of each parameter, fixed or not. The methods work on NumPy
    arrays without compiling anything, and on traced ones.

    Attributes:
        links: The name, shape and link of each parameter.
        simplex: Coefficients that are limited together.
        centre: What is added to the result of each link.
        scale: What that result is multiplied by.
        fixed: The fixed values, and NaN for the others.
        pooled: False for a coordinate that the user fixed or bounded, which leaves the simplex.
        shear: If not None, the links see `point + shear @ point`. See `decorrelated`.
    """

    links: tuple[tuple[str, tuple[int, ...], str], ...] = static()
    simplex: Simplex | None = static()
    centre: Vector
    scale: Vector
    fixed: Vector
    pooled: Mask
    box: Box
    shear: Matrix | None = None

    @classmethod
    def of(
        cls,
        declared: Mapping[str, Parameter],
        request: Request,
        switches: Mapping[str, str],
        simplex: Simplex | None = None,
    ) -> "ParameterSpace":
        """`switches` maps a parameter to the one whose being zero switches it off, entry by entry."""
        layout = layout_of(declared)
        low, high = (layout.unflatten(row) for row in request.bounds)
        limits = {name: one.limits(low[name], high[name]) for name, one in declared.items()}
        centre, scale, stride = (
            {name: getattr(one, part) for name, one in declared.items()}
            for part in ("centre", "scale", "stride")
        )
        xp, position = namespace(request, limits), {name: at.start for name, at in layout.slices.items()}
        lower, upper = ({name: pair[end] for name, pair in limits.items()} for end in (0, 1))
        switch = dict.fromkeys(declared, -1) | {
            name: position[other] + np.arange(declared[other].start.size).reshape(declared[other].shape)
            for name, other in switches.items()
        }
        pooled = xp.isnan(request.fixed) & xp.isnan(request.bounds).all(axis=0)
        if simplex is not None:
            shared = layout.unflatten(pooled)
            for name, most in simplex.upper_limits(shared).items():
                lower[name] = xp.where(shared[name], 0.0, lower[name])
                upper[name] = xp.where(shared[name], most, upper[name])
            switch |= simplex.switches(shared, layout.unflatten(request.fixed), position)
        lower, upper, stride, switch, centre, scale = (
            layout.flatten(part, xp) for part in (lower, upper, stride, switch, centre, scale)
        )
        links = tuple((name, one.shape, one.link) for name, one in declared.items())
        box = Box(lower, upper, stride, switch.astype(int))
        return cls(links, simplex, centre, scale, request.fixed, pooled, box)

    @property
    def layout(self) -> Layout:
        return _layout(self.links)

    @property
    def free(self) -> Mask:
        return namespace(self.fixed).isnan(self.fixed)

    def params(self, point: Vector, *, variances: bool = False) -> Params:
        """The parameters in natural units. With `variances`, standard deviations come squared.

        The gradient in a standard deviation always vanishes at zero, so a likelihood takes the variance.
        """
        xp, layout = namespace(point, self.fixed), self.layout
        if not layout.size:
            return {}
        at = layout.unflatten(point if self.shear is None else point + point @ self.shear.T)
        for name in (name for name, _, link in self.links if link == "shares"):
            # The free shares divide what the fixed ones leave.
            given = xp.broadcast_to(self.fixed[layout.slices[name]], at[name].shape)
            free, taken = xp.where(xp.isnan(given), at[name], 0.0), xp.nan_to_num(given)
            total = xp.where(xp.isnan(given).any(), free.sum(axis=-1, keepdims=True), 1.0)
            at[name] = taken + free / total * (1 - taken.sum(axis=-1, keepdims=True))
        squared = [name for name, _, link in self.links if variances and link == "variance"]
        linked = [
            (xp.expm1(at[name]) if name in squared else LINKS[link].forward(xp, at[name])).reshape(
                *point.shape[:-1], -1
            )
            for name, _, link in self.links
        ]
        scale, fixed = self.scale, self.fixed
        if squared:
            scale, fixed = (xp.where(layout.mask(*squared), part**2, part) for part in (scale, fixed))
        values = layout.unflatten(
            xp.where(self.free, self.centre + scale * xp.concatenate(linked, -1), fixed)
        )
        if self.simplex is not None:
            values |= self.simplex.coefficients(values, layout.unflatten(self.pooled))
        return values

    def point(self, params: Params) -> Vector:
        """The coordinates of `params`, with the fixed values in their places and the rest within limits."""
        xp, layout = namespace(params, self), self.layout
        vector = xp.where(self.free, layout.flatten(params, xp), self.fixed)
        if self.simplex is not None:
            values = layout.unflatten(vector)
            vector = layout.flatten(
                values | self.simplex.coordinates(values, layout.unflatten(self.pooled)), xp
            )
        values = layout.unflatten((vector - self.centre) / self.scale)
        point = layout.flatten(
            {name: LINKS[link].inverse(xp, values[name]) for name, _, link in self.links}, xp
        )
        # A fixed value may lie beyond its link's range. It reaches the model through `params`.
        point = self.within_limits(xp.where(self.free | xp.isfinite(point), point, 0.0))
        return point if self.shear is None else point - self.shear @ point

    def within_limits(self, point: Vector) -> Vector:
        xp = namespace(point, self)
        return xp.where(self.free, xp.clip(point, self.box.lower, self.box.upper), point)

    def varied(self, point: Vector, columns: Params, keep: Any = False) -> Float[AnyArray, "S P"]:
        """Copies of `point` in which scalar parameters' coordinates take the values of `columns`.

        Coordinates that are fixed or marked by `keep` stay, and names that the space lacks are ignored.
        """
        xp, layout, points = namespace(point, columns, self, keep), self.layout, point[None, :]
        for name, values in columns.items():
            points = xp.where(
                (layout.mask(name) & self.free & ~xp.asarray(keep))[None, :], values[:, None], points
            )
        return xp.where(
            self.free[None, :], xp.clip(points, self.box.lower[None, :], self.box.upper[None, :]), points
        )

    def simplex_probes(self, others: Params | None = None) -> Float[AnyArray, "S P"]:
        """Values at which to try the coordinates that a coefficient of zero switches off."""
        assert self.simplex is not None
        xp, memory = namespace(self), self.simplex.memory
        grid = {
            memory: xp.where(self.layout.unflatten(self.pooled)[memory], -np.log1p(-_MEMORIES), _MEMORIES)
        }
        grid |= dict.fromkeys(self.simplex.shocks[1:], np.array([0.0, 1.0])) | (others or {})
        columns = (column.ravel() for column in xp.meshgrid(*map(xp.asarray, grid.values())))
        return self.varied(xp.zeros(len(self.fixed)), dict(zip(grid, columns, strict=True)))

    def jacobian(self, point: Vector) -> Matrix:
        """The derivative of each parameter, in rows, in each coordinate."""
        layout = self.layout
        if is_traced(point, self):
            return jax.jacfwd(lambda at: layout.flatten(self.params(at)))(point)
        # A complex step is exact to rounding, and needs no compiler.
        moved = self.params(point + 1e-100j * np.eye(layout.size)).values()
        columns = [value.imag.reshape(layout.size, -1) for value in moved]
        return 1e100 * np.hstack(columns).T if columns else np.zeros((0, 0))

    def decorrelated(self, hessian: Matrix) -> "ParameterSpace":
        """The same space with new coordinates for those that are nearly collinear with unbounded ones.

        For a regressor far from zero this has the effect of centring it: the coordinate of its slope then
        moves the intercept too, so that the mean stays in place. It takes no knowledge of the model.
        """
        xp, box, size = namespace(hessian, self), self.box, len(self.fixed)
        unbounded = self.free & xp.isinf(box.lower) & xp.isinf(box.upper) & xp.isinf(box.stride)
        least, basis, used = _COLLINEAR * xp.abs(xp.diag(hessian)), xp.eye(size), xp.zeros(size, dtype=bool)
        for k in range(size):
            usable = unbounded[k] & (xp.abs(hessian[k, k]) > least[k])
            used = used | (usable & (np.arange(size) == k))
            slopes = xp.where(usable & self.free & ~used, hessian[k] / hessian[k, k], 0.0)
            hessian, basis = hessian - xp.outer(hessian[k], slopes), basis - xp.outer(basis[:, k], slopes)
        collinear = ~used & (xp.abs(xp.diag(hessian)) < least)
        return dataclasses.replace(self, shear=xp.where(collinear[None, :], basis - xp.eye(size), 0.0))

    def starting_values(self, request: Request, guess: Params) -> tuple[Params, Any]:
        """The user's starts with `guess` for the others, and whether the user gave all that are free."""
        xp, layout = namespace(request, guess), self.layout
        given = ~xp.isnan(request.start)
        values = xp.where(given, request.start, layout.flatten(guess, xp))
        return layout.unflatten(xp.where(self.free, values, self.fixed)), (given | ~self.free).all()
