"""How the state vector fills the matrix W."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spatialjax.core.arrays import AnyArray


class Links(eqx.Module):
    """A linear map from the first `count` states to W. With own lags, N more states follow those."""

    @property
    @abc.abstractmethod
    def count(self) -> int: ...

    @abc.abstractmethod
    def matrix(self, states: Float[Array, "n *batch"]) -> Float[Array, "N N *batch"]: ...

    @abc.abstractmethod
    def spread(self, sd: Float[Array, " n"], covariance: Any) -> Float[Array, "N N"]:
        """The standard deviation of each link."""

    @abc.abstractmethod
    def reach(self) -> Float[Array, "..."]:
        """A row's mean absolute sum: with all free links at one, or for each known matrix."""

    def entries(self, value: Float[Array, "..."]) -> Float[Array, " count"]:
        """A parameter's value for each state."""
        return jnp.broadcast_to(value, (self.count,))


class Free(Links):
    """A state for each allowed link, row by row, or for each pair if W is symmetric."""

    index: Int[AnyArray, "N N"]
    allowed: Bool[AnyArray, "N N"]
    rows: Int[AnyArray, " count"]
    columns: Int[AnyArray, " count"]

    @classmethod
    def among(cls, allowed: Bool[np.ndarray, "N N"], symmetric: bool) -> "Free":
        rows, columns = np.nonzero(np.triu(allowed) if symmetric else allowed)
        index = np.zeros(allowed.shape, np.int32)
        index[rows, columns] = np.arange(len(rows))
        return cls(index + index.T * symmetric, allowed, rows, columns)

    @property
    def count(self) -> int:
        return self.rows.shape[-1]

    def matrix(self, states: Float[Array, "n *batch"]) -> Float[Array, "N N *batch"]:
        size, batch = len(self.index), states.shape[1:]
        if self.count == size * (size - 1):
            # With all links, a zero precedes every N of them. Reshaping is much cheaper to differentiate than
            # indexing.
            rest = [(0, 0)] * len(batch)
            runs = jnp.pad(states[: self.count].reshape(size - 1, size, *batch), [(0, 0), (1, 0), *rest])
            return jnp.pad(runs.reshape(size**2 - 1, *batch), [(0, 1), *rest]).reshape(size, size, *batch)
        chosen = jnp.asarray(states).at[self.index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(jnp.expand_dims(self.allowed, range(2, chosen.ndim)), chosen, 0.0)

    def spread(self, sd: Float[Array, " n"], covariance: Any) -> Float[Array, "N N"]:
        return self.matrix(sd)

    def reach(self) -> Float[Array, ""]:
        return self.allowed.sum() / self.allowed.any(axis=1).sum()

    def entries(self, value: Float[Array, "..."]) -> Float[Array, " count"]:
        return jnp.asarray(value)[self.rows, self.columns] if jnp.ndim(value) == 2 else super().entries(value)


class Combination(Links):
    """A state for each known matrix: its coefficient."""

    matrices: Float[AnyArray, "count N N"]

    @property
    def count(self) -> int:
        return self.matrices.shape[-3]

    def matrix(self, states: Float[Array, "n *batch"]) -> Float[Array, "N N *batch"]:
        return jnp.tensordot(self.matrices, states[: self.count], (0, 0))

    def spread(self, sd: Float[Array, " n"], covariance: Any) -> Float[Array, "N N"]:
        products = self.matrix(covariance[:, : self.count]) * jnp.moveaxis(self.matrices, 0, -1)
        return jnp.sqrt(jnp.maximum(products.sum(axis=-1), 0.0))

    def reach(self) -> Float[Array, " count"]:
        return abs(self.matrices).sum(axis=2).mean(axis=1)
