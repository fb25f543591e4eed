"""`Correlations`: the arrays of the second step, and the recursion of `equations.py` in blocks of dates.

Let S[t] be Q[t] in Engle's model, and R[t] in the others. Solving the recursion gives, entry by entry,

    S[t] = k[t] * R + M * A[t]

where A[t] is an exponentially weighted sum of past innovations (Psi, or u u'), and M holds their
coefficients. Only A needs a sequential scan, so the rest is computed for a block of dates at once. The
spatial and asymmetric versions of Engle's model add such sums less their means.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spatialjax.core.arrays import AnyArray, Params, Pytree, Scalar, namespace, on_host, static
from spatialjax.core.linalg import Square
from spatialjax.core.recursion import decayed
from spatialjax.correlation.equations import (
    completed_products,
    expected_falls,
    factor_target,
    gaussian_kernel,
    normalised,
    window_correlations,
)
from spatialjax.estimation.parameters import Parameter, degrees_of_freedom
from spatialjax.estimation.simplex import Simplex

Squares = Float[Array, "B N N"]

# The parameters of each kind of dynamics: its persistence, and the coefficients of its shocks.
DYNAMICS = {
    "spatial": Simplex("alpha", ("beta", "gamma")),
    "tse-tsui": Simplex("alpha", ("beta",)),
    "engle": Simplex("b", ("a",)),
    "spatial-engle": Simplex("b", ("a", "gamma")),
    "constant": None,
}
# Half of the residuals are negative, so g enters the stationarity condition as g / 2.
_ASYMMETRIC = Simplex("b", ("a", "g"), weight=0.5)
ENGLE, SPATIAL = ("engle", "spatial-engle"), ("spatial", "spatial-engle")
# The largest number of entries in one block's matrices. The derivatives need a few dozen arrays of that size.
_BLOCK = 2_000_000
_LARGEST_LOADING = 1 - 1e-6


class Block(NamedTuple):
    """Consecutive dates. `share` is k, and `real` is False for rows of padding."""

    matrices: Squares
    innovations: Squares
    share: Float[Array, " B"]
    u: Float[Array, "B N"]
    real: Bool[Array, " B"]
    observed: Bool[Array, "B N"] | None


def mean_correlation(matrices: Squares) -> Float[Array, " B"]:
    size = matrices.shape[1]
    return (matrices.sum(axis=(1, 2)) - size) / (size * (size - 1))


class Correlations(Pytree):
    """Data and options for the second DCC step, as arrays.

    Attributes:
        u: The standardised residuals, (T, N). They are zero where they are missing.
        offsets: The terms of the log-likelihood that come from the marginal models, (T,).
        target: R, or None if it is `cc' + Delta`.
        squares: The squared distances.
        kernel: W, or None if the bandwidth is a parameter.
        innovations: The windows' correlations, or None if each block computes its own.
        count: The number of dates, if rows of padding follow them.
        observed: Which entries of u are observed, or None if all are.
        reference: The correlations from which missing residuals are predicted, if R is not known.
        falls: The mean of the products of `min(u, 0)`, or None if it follows from R.
        pairs: The pairs of series in a composite likelihood.
    """

    u: Float[AnyArray, "T N"]
    offsets: Float[AnyArray, " T"]
    target: Square | None
    squares: Square | None
    kernel: Square | None
    innovations: Float[Array, "blocks B N N"] | None
    dynamics: str = static()
    window: int = static()
    student_t: bool = static()
    count: Any = None
    observed: Bool[AnyArray, "T N"] | None = None
    reference: Square | None = None
    falls: Square | None = None
    pairs: Int[AnyArray, "2 P"] | None = None
    asymmetric: bool = static(default=False)

    @property
    def simplex(self) -> Simplex | None:
        return _ASYMMETRIC if self.asymmetric else DYNAMICS[self.dynamics]

    @property
    def is_linear_in_target(self) -> bool:
        """Whether R enters S only as `k[t] * R`."""
        return not self.asymmetric and self.dynamics != "spatial-engle"

    def is_real(self) -> Bool[AnyArray, " T"]:
        """False for the rows of padding."""
        return np.arange(len(self.u)) < (len(self.u) if self.count is None else self.count)

    def declare(self) -> dict[str, Parameter]:
        simplex, declared = self.simplex, {}
        for name in sorted(simplex.names) if simplex else ():
            stride = 0.5 if simplex and name in simplex.shocks else 1.5
            declared[name] = Parameter(0.0, 0.0, 1.0, closed=True, search=(0.0, 1 - 1e-6), stride=stride)
        if self.squares is not None and self.kernel is None:
            # Beyond these bandwidths the kernel is the identity, or all ones.
            squares = on_host(self.squares)
            nearest = namespace(squares).where(squares > 1e-12 * squares.max(), squares, np.inf).min()
            search = nearest**0.5 / 4, 10 * squares.max() ** 0.5
            declared["bandwidth"] = Parameter(1.0, 0.0, link="exp", search=search, stride=0.7)
        if self.student_t:
            declared["nu"] = degrees_of_freedom()
        if self.target is None:
            search = -_LARGEST_LOADING, _LARGEST_LOADING
            declared["c"] = Parameter(
                np.zeros(self.u.shape[1]), -1.0, 1.0, closed=True, search=search, stride=0.3
            )
        return declared

    def conditions(self, params: Params) -> dict[str, Any]:
        """What the parameters that are present must satisfy."""
        names = [name for name in ("alpha", "beta", "gamma", "a", "b", "g") if name in params]
        found = {f"{name} >= 0": params[name] >= 0 for name in names}
        if names:
            terms = {"g / 2" if name == "g" else name: params[name] / (1 + (name == "g")) for name in names}
            found[f"{' + '.join(terms)} < 1"] = sum(terms.values()) < 1
        found |= {
            f"{name} > {least}": params[name] > least
            for name, least in (("bandwidth", 0), ("nu", 2))
            if name in params
        }
        if "c" in params:
            size = abs(params["c"])
            found["-1 <= c <= 1, with at most one entry at either end"] = (size <= 1).all() & (
                (size == 1).sum() < 2
            )
        return found

    def level(self, params: Params) -> Square:
        """The target matrix R."""
        return factor_target(params["c"]) if self.target is None else self.target

    def mean_falls(self, params: Params) -> Square:
        return expected_falls(self.level(params)) if self.falls is None else self.falls

    def intercept(self, params: Params) -> Square:
        """The constant in the recursion of Engle's Q. If it is positive definite, so is every Q."""
        memory, _, multiplier = self.coefficients(params)
        return (1 - memory - multiplier) * self.level(params) - (
            params["g"] * self.mean_falls(params) if self.asymmetric else 0.0
        )

    def weights(self, params: Params) -> Square:
        """The kernel matrix W."""
        return gaussian_kernel(self.squares, params["bandwidth"]) if self.kernel is None else self.kernel

    def coefficients(self, params: Params) -> tuple[Scalar, Scalar, Square]:
        """The persistence, the sum of the shocks' coefficients, and the matrix M."""
        simplex, ones = DYNAMICS[self.dynamics], np.ones(2 * self.u.shape[1:])
        if simplex is None:
            return np.zeros(()), np.zeros(()), 0 * ones  # type: ignore[return-value]
        first = params[simplex.shocks[0]]
        if self.dynamics not in SPATIAL:
            return params[simplex.memory], first, first * ones
        return params[simplex.memory], first + params["gamma"], first + params["gamma"] * self.weights(params)

    @property
    def reach(self) -> int:
        """The number of dates in one innovation."""
        return self.window if self.dynamics in ("spatial", "tse-tsui") else 1

    @property
    def innovation_shape(self) -> tuple[int, int]:
        """In the asymmetric model, the products of `min(u, 0)` are stored beside those of u."""
        return self.u.shape[1], self.u.shape[1] * (1 + self.asymmetric)

    def _products(self, u: Float[Array, " N"], observed: Bool[Array, " N"] | None) -> Array:
        parts = [u, jnp.minimum(u, 0.0)][: 1 + self.asymmetric]
        if observed is None:
            return jnp.hstack([jnp.outer(part, part) for part in parts])
        level: Any = self.reference if self.target is None else self.target
        moments: Any = level, expected_falls(level) if self.asymmetric and self.falls is None else self.falls
        return jnp.hstack(
            [completed_products(part, observed, own) for part, own in zip(parts, moments, strict=False)]
        )

    def innovation(self, recent: Float[Array, "K N"]) -> Array:
        """The innovation that enters the date after these residuals, which are NaN where missing."""
        if self.observed is None:
            return self._products(recent[-1], None) if self.reach == 1 else window_correlations(recent)
        recent = recent[-self.reach :]
        total = jax.vmap(self._products)(jnp.nan_to_num(recent), ~jnp.isnan(recent)).sum(axis=0)
        return total if self.reach == 1 else normalised(total)

    def blocks(self) -> np.ndarray:
        """The dates after the window, as blocks of equal length that may run past the last."""
        count, size = len(self.u) - self.window, self.u.shape[1]
        blocks = -(-count * size * max(size, self.reach) // _BLOCK)
        return self.window + np.arange(-(-count // blocks) * blocks).reshape(blocks, -1)

    def _innovations_at(self, dates: Array) -> Squares:
        """Compute the innovations of consecutive dates."""
        u, last = jnp.asarray(self.u), len(self.u) - 1
        if self.observed is None:
            return jax.vmap(self.innovation)(
                u[jnp.minimum(dates, last)[:, None] - np.arange(self.reach, 0, -1)[None, :]]
            )
        rows = jnp.minimum(dates[0] + np.arange(-self.reach, len(dates) - 1), last)
        products = jax.vmap(self._products)(u[rows], jnp.asarray(self.observed)[rows])
        if self.reach == 1:
            return products
        sums = jnp.cumsum(jnp.concatenate([jnp.zeros_like(products[:1]), products]), axis=0)
        return normalised(sums[self.reach :] - sums[: -self.reach])

    def innovations_at(self, dates: Array) -> Squares:
        """The innovations that `with_innovations` stored, or else newly computed ones."""
        if self.innovations is None:
            return self._innovations_at(dates)
        kept = self.innovations.reshape(-1, *self.innovations.shape[2:])
        return kept[jnp.minimum(dates, len(self.u) - 1) - self.window]

    def block(
        self, params: Params, dates: Array, innovations: Squares, sums: Squares, counts: Array
    ) -> Block:
        """`sums` is A at these dates, and `counts` the same decaying sum of ones."""
        (_, shocks, multiplier), rows = self.coefficients(params), jnp.minimum(dates, len(self.u) - 1)
        share, level, size = 1 - shocks * counts, self.level(params)[None], self.u.shape[1]
        if self.is_linear_in_target:
            matrices = share[:, None, None] * level + multiplier[None] * sums
        else:
            matrices = level + multiplier[None] * (sums[..., :size] - counts[:, None, None] * level)
        if self.asymmetric:
            matrices += params["g"] * (
                sums[..., size:] - counts[:, None, None] * self.mean_falls(params)[None]
            )
        real = dates < (len(self.u) if self.count is None else self.count)
        observed = None if self.observed is None else jnp.asarray(self.observed)[rows]
        return Block(matrices, innovations, share, jnp.asarray(self.u)[rows], real, observed)

    def with_window(self, later: Array) -> Array:
        """Values of the dates after the window, with zeros for those within it."""
        return jnp.concatenate([jnp.zeros((self.window, *later.shape[1:])), later])

    def with_innovations(self) -> "Correlations":
        """Keep the windows' correlations, which no parameter of the second step affects."""
        if (self.reach == 1 and self.observed is None) or self.pairs is not None:
            return self
        return dataclasses.replace(
            self, innovations=lax.map(self._innovations_at, jnp.asarray(self.blocks()))
        )

    def over_blocks(self, params: Params, function: Callable[[Block], Any]) -> Any:
        """`function` gives arrays by date, which are joined for the dates after the window."""
        memory, count = self.coefficients(params)[0], len(self.u) - self.window

        def advance(carried: tuple[Array, Array], row: tuple[Array, Any]) -> tuple[Any, Any]:
            dates, innovations = row
            innovations = self._innovations_at(dates) if innovations is None else innovations
            sums = decayed(memory, innovations.at[0].add(memory * carried[0]))
            counts = decayed(memory, jnp.ones(len(dates)).at[0].add(memory * carried[1]))
            return (sums[-1], counts[-1]), function(self.block(params, dates, innovations, sums, counts))

        rows, first = (
            (jnp.asarray(self.blocks()), self.innovations),
            (jnp.zeros(self.innovation_shape), jnp.zeros(())),
        )
        if len(rows[0]) == 1:
            return advance(first, jax.tree.map(lambda part: part[0], rows))[1]
        by_date = lax.scan(jax.checkpoint(advance, prevent_cse=False), first, rows)[1]
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], by_date)
