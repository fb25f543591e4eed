"""`Network`: a dynamic network bound to arrays.

It holds no labels, so data of one shape share compiled code.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import AnyArray, Params
from spatialjax.network.filters.gaussian import Linearising
from spatialjax.network.filters.method import Estimates, Keep, Method
from spatialjax.network.filters.space import StateSpace
from spatialjax.network.filters.variances import Variance
from spatialjax.network.laws import Autoregression, Inputs, Regression
from spatialjax.network.links import Combination, Free, Links

SPREADS = ("initial_sd", "state_sd", "lag_sd", "lag_state_sd")


def squared(params: Params) -> Params:
    """Parameters as the filters take them, with a variance under the name of each standard deviation.

    A likelihood has a slope in a variance of zero, which it has not in the standard deviation.
    """
    return {name: value**2 if name in SPREADS else value for name, value in params.items()}


def summaries(w: Float[Array, "T N N"], suffix: str = "") -> dict[str, Array]:
    """W with its largest row sum and its Frobenius norm."""
    found = {"W": w, "rho": w.sum(axis=2).max(axis=1), "frobenius": jnp.sqrt(jnp.sum(w**2, axis=(1, 2)))}
    return {name + suffix: value for name, value in found.items()}


class Network(eqx.Module):
    """`order` is None for the SAR law. `offsets` are the dates' log Jacobians of standardising.

    `values` in the methods are `squared` parameters.
    """

    y: Float[AnyArray, "T N"]
    x: Inputs
    offsets: Float[AnyArray, " T"]
    links: Links
    correlations: Float[AnyArray, "N N"] | None
    order: int | None = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)

    @property
    def lags(self) -> int:
        """The number of states for own lags."""
        return 0 if self.x.lagged is None else self.y.shape[1]

    @property
    def size(self) -> int:
        return self.links.count + self.lags

    def splits(self, method: Method) -> bool:
        """Whether each row of W has a filter of its own, which is exact and N^2 times cheaper."""
        separate = isinstance(self.links, Free) and not self.symmetric and self.correlations is None
        return separate and self.order == 1 and isinstance(method, Linearising)

    def noise(self, values: Params) -> Variance:
        variances = jnp.broadcast_to(values["sigma2"], self.y.shape[1:])
        if self.correlations is None:
            return variances
        return self.correlations * jnp.outer(jnp.sqrt(variances), jnp.sqrt(variances))

    def prior(self, values: Params) -> list[Float[Array, " n"]]:
        """The first mean, the first variance and the noise's variance of each state."""
        parts = [self.links.entries(values[name]) for name in ("initial_mean", "initial_sd", "state_sd")]
        if not self.lags:
            return parts
        own = values["lag_mean"], values["lag_sd"], values.get("lag_state_sd", parts[2].mean())
        return [
            jnp.concatenate([a, jnp.broadcast_to(b, (self.lags,))]) for a, b in zip(parts, own, strict=True)
        ]

    def space(self, values: Params) -> StateSpace:
        noise = self.noise(values)
        law = (
            Autoregression(noise, self.links, self.gaps)
            if self.order is None
            else Regression(noise, self.links, self.order)
        )
        return StateSpace(*self.prior(values), observation=law)

    def _by_row(self, values: Params, function: Any) -> Any:
        """`function(space, y, x)` for each row of W, in which the own lag takes the diagonal's place."""
        assert isinstance(self.links, Free) and self.x.others is not None
        size, others = self.y.shape[1], self.x.others
        x = jnp.where(self.links.allowed[None], others if others.ndim == 3 else others[:, None, :], 0.0)
        parts = [self.links.matrix(part) for part in self.prior(values)]
        if self.x.lagged is not None:
            x += self.x.lagged[:, None, :] * np.eye(size)[None]
            parts = [a + jnp.diag(b[-size:]) for a, b in zip(parts, self.prior(values), strict=True)]

        def one(prior: list[Array], noise: Array, y: Array, x: Array) -> Any:
            return function(
                StateSpace(*prior, observation=jnp.dot, noise_variance=noise[None]), y[:, None], x
            )

        return jax.vmap(one, (0, 0, 1, 1), 1)(parts, self.noise(values), self.y, x)

    def contributions(self, method: Method, values: Params, key: PRNGKeyArray | None) -> Float[Array, " T"]:
        if self.splits(method):
            return self.offsets + self._by_row(values, partial(method.contributions, key=None)).sum(axis=1)
        return self.offsets + method.contributions(self.space(values), self.y, self.x, key)

    def estimates(self, method: Method, values: Params, key: PRNGKeyArray | None, smooth: bool) -> Estimates:
        keep = Keep(smooth, isinstance(self.links, Combination))
        if not self.splits(method):
            found = method.scan(self.space(values), self.y, self.x, key, keep)
        else:
            links, own = self.links, np.arange(self.lags)
            assert isinstance(links, Free)
            rows, columns = jnp.concatenate([links.rows, own]), jnp.concatenate([links.columns, own])
            found = jax.tree.map(
                lambda part: part.sum(axis=1) if part.ndim == 2 else part[:, rows, columns],
                self._by_row(values, partial(method.scan, key=None, keep=keep)),
            )
        return eqx.tree_at(lambda one: one.contributions, found, found.contributions + self.offsets)

    def paths(
        self, mean: Array, sd: Array | None = None, covariance: Array | None = None, suffix: str = ""
    ) -> Params:
        """What the states of each date mean."""
        count = self.links.count
        parts = {"combination": slice(count)} if isinstance(self.links, Combination) else {}
        parts |= {"own_lag": slice(count, None)} if self.lags else {}
        paths = summaries(jax.vmap(self.links.matrix)(mean), suffix)
        paths |= {name + suffix: mean[:, part] for name, part in parts.items()}
        if sd is not None:
            paths[f"W{suffix}_sd"] = jax.vmap(self.links.spread)(sd, covariance)
            paths |= {f"{name}{suffix}_sd": sd[:, part] for name, part in parts.items()}
        return paths
