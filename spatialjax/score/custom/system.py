"""The system of `ScoreModel`: a user's density with its information and its recursion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from spatialjax.core import xla
from spatialjax.core.arrays import Params, is_traced
from spatialjax.score.custom import information, update
from spatialjax.score.custom.density import DensitySystem
from spatialjax.score.system import Row

# The most intermediate values, over all dates and states, that the batched derivative may hold.
_LARGEST_BATCH = 2e7
_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


class CustomSystem(DensitySystem):
    """A user's density, with the information and the recursion that the filter needs."""

    def information(self, p: Params, shared: None, row: Row) -> Params:
        return self.score_layout().unflatten(information.flat(self, p, row))

    def information_matrix(self, p: Params, shared: None, row: Row) -> Array:
        return information.flat(self, p, row)

    # The recursion

    def reads(self) -> update.Reads | None:
        """What the user's `update` and `initial` read, or None for the built-in recursion."""
        own = self.dynamic and (self.spec.update is not None or self.spec.initial is not None)
        return self._known(update.reads) if own else None

    def has_own_update(self) -> bool:
        return self.spec.update is not None

    def extra_states(self) -> dict[str, tuple[int, ...]]:
        return reads.states if self.has_own_update() and (reads := self.reads()) else super().extra_states()

    def unused(self) -> tuple[str, ...]:
        reads = self.reads()
        names = update.recursion_parameters(self) if reads else ()
        return tuple(
            name
            for name in names
            if reads and name not in reads.coefficients and not name.endswith("_drivers")
        )

    def own_coefficients(self) -> tuple[str, ...]:
        reads = self.reads()
        return tuple(
            name for name in self.declare() if reads and name in reads.coefficients - reads.by_density
        )

    def needs_gain(self, name: str) -> bool:
        return super().needs_gain(name) and self.spec.initial is None and not self.own_coefficients()

    def _statics(self, params: Params) -> Params:
        return {name: jnp.asarray(value) for name, value in self.with_constants(params).items()}

    def coefficients(self, params: Params) -> Any:
        return None if self.has_own_update() else super().coefficients(params)

    def first_state(self, params: Params, coefficients: Any) -> Array:
        if self.reads() is None:
            return super().first_state(params, coefficients)
        first = dict.fromkeys(self.extra_states(), 0.0) | update.first_states(self, self._statics(params))
        return self.state_layout().flatten(first).astype(float)

    def following(self, params: Params, coefficients: Any, state: Array, score: Array, row: Row) -> Array:
        if not self.has_own_update():
            return super().following(params, coefficients, state, score, row)
        layout, p = self.state_layout(), self._statics(params) | self.natural(params, state, row)
        return layout.flatten(
            update.updated(self, p, layout.unflatten(state), self.score_layout().unflatten(score), row)
        ).astype(float)

    # The cost

    def _work(self) -> tuple[float, bool]:
        """The size of one date's intermediate values, and whether the functions contain a matrix like W."""

        def work(p: Params, row: Row, params: Params) -> Any:
            state, score = jnp.zeros(self.state_layout().size), jnp.zeros(self.score_layout().size)
            after = self.following(params, None, state, score, row) if self.has_own_update() else None
            return (
                self.log_density(p, None, row),
                information.flat(self, p, row) if self.information_source() else None,
                after,
            )

        (p, row), params = self.example(), {name: one.start for name, one in self.estimated().items()}
        row |= {"z": np.zeros(len(self.recursion.driver_names))}
        traced = jax.make_jaxpr(work)(p, row, params)
        equations = [equation for equation, _ in xla.equations(traced.jaxpr)]
        # Only the plain scan can differentiate a value that the density closes over, and only it keeps
        # the user's own factorisations out of a batch: see `core.linalg`.
        if is_traced(traced.consts):
            return np.inf, False
        square = (np.asarray(one) for one in traced.consts if np.shape(one) == self.y.shape[1:] * 2)
        like_weights = any(len(one) > 2 and one.any() and not one.diagonal().any() for one in square)
        if any(equation.primitive.name in _LAPACK for equation in equations):
            return np.inf, like_weights
        return sum(
            getattr(out.aval, "size", 0) for equation in equations for out in equation.outvars
        ), like_weights

    def holds_unlabelled_weights(self) -> bool:
        return self.weights is None and self._known(CustomSystem._work)[1]

    def is_heavy(self) -> bool:
        return (
            self._known(CustomSystem._work)[0] * len(self.y) * max(self.state_layout().size, 1)
            > _LARGEST_BATCH
        )

    def is_smooth(self) -> bool:
        return not (self.information_source() == "sampler" and self._known(DensitySystem._has_jumps))
