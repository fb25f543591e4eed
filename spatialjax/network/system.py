"""`Network`: a dynamic network bound to arrays.

It holds no labels, so data of one shape share compiled code.
"""

import dataclasses
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spatialjax.core.arrays import AnyArray, Params, namespace, pad_dates
from spatialjax.data.panel import Panel
from spatialjax.network import shared
from spatialjax.network.filters.gaussian import Linearising
from spatialjax.network.filters.laplace import Laplace
from spatialjax.network.filters.method import Estimates, Keep, Method
from spatialjax.network.filters.space import Reversion, StateSpace
from spatialjax.network.filters.variances import Variance
from spatialjax.network.links import Combination, Free, Links
from spatialjax.network.observations import Autoregression, Inputs, Regression
from spatialjax.network.shared import Belief, SharedFilter
from spatialjax.volatility.likelihood import FirstStep

SPREADS = ("initial_sd", "state_sd", "lag_sd", "lag_state_sd")


def squared(params: Params) -> Params:
    """Parameters as the filters take them, with a variance under the name of each standard deviation.

    We optimise variances. The gradient in a standard deviation always vanishes at zero, so the optimiser
    could stall there.
    """
    return {name: value**2 if name in SPREADS else value for name, value in params.items()}


def summaries(w: Float[Array, "T N N"], suffix: str = "") -> dict[str, Array]:
    """W with its largest row sum and its Frobenius norm."""
    found = {"W": w, "rho": w.sum(axis=2).max(axis=1), "frobenius": jnp.sqrt(jnp.sum(w**2, axis=(1, 2)))}
    return {name + suffix: value for name, value in found.items()}


class Extras(NamedTuple):
    """The options that add parameters to the paper's model."""

    student_t: bool = False
    intercept: str = "none"
    mean_reverting: bool = False


def is_shared(method: Method) -> bool:
    return isinstance(method, Laplace) and method.shared


class Network(eqx.Module):
    """A network's data and structure, as arrays. `values` in the methods are `squared` parameters.

    Attributes:
        offsets: Each date's log Jacobian of standardising.
        order: The highest power of W in the regression, or None for the SAR equation.
        regressors: Those of the panel, if it has any and there is no first step.
        count: The number of dates, if `padded` has added missing ones after them.
    """

    y: Float[AnyArray, "T N"]
    x: Inputs
    offsets: Float[AnyArray, " T"]
    links: Links
    correlations: Float[AnyArray, "N N"] | None
    order: int | None = eqx.field(static=True)
    gaps: bool = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    options: Extras = eqx.field(static=True)
    regressors: Float[AnyArray, "T N K"] | None = None
    count: Any = None

    def padded(self, method: Method) -> "Network":
        """The network with `padded_length` dates, unless the filter is random: its noise would differ."""
        if method.random:
            return self
        rows = {"x": self.x, "offsets": self.offsets, "regressors": self.regressors}
        rows = jax.tree.map(lambda part: pad_dates(part, 0.0), rows)
        return dataclasses.replace(self, y=pad_dates(self.y, np.nan), count=len(self.y), **rows)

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
        """The initial mean, the initial variance and the variance of a step, for each state."""
        parts = [self.links.entries(values[name]) for name in ("initial_mean", "initial_sd", "state_sd")]
        if not self.lags:
            return parts
        own = values["lag_mean"], values["lag_sd"], values.get("lag_state_sd", parts[2].mean())
        return [
            jnp.concatenate([a, jnp.broadcast_to(b, (self.lags,))]) for a, b in zip(parts, own, strict=True)
        ]

    def shift(self, values: Params) -> Float[AnyArray, "T N"] | None:
        """The intercept plus the regressors' term."""
        if self.regressors is None and "intercept" not in values:
            return None
        shift = namespace(values).broadcast_to(values.get("intercept", 0.0), self.y.shape)
        return shift if self.regressors is None else shift + self.regressors @ values["beta"]

    def inputs(self, values: Params) -> Inputs:
        return self.x._replace(shift=self.shift(values))

    def _state_space(self, values: Params, prior: list[Array], **observation: Any) -> StateSpace:
        transition = Reversion(1 - values["reversion"], prior[0]) if "reversion" in values else None
        return StateSpace(*prior, transition=transition, **observation)

    def _shared(self, values: Params) -> SharedFilter:
        mean = self.links.matrix(self.links.entries(values["initial_mean"]))
        return SharedFilter.of(values, mean, bool(self.lags), self.symmetric, self.gaps)

    def space(self, values: Params) -> StateSpace:
        noise = self.noise(values)
        observation = (
            Autoregression(noise, self.links, self.gaps, values.get("nu"))
            if self.order is None
            else Regression(noise, self.links, self.order)
        )
        return self._state_space(values, self.prior(values), observation=observation)

    def _by_row(self, values: Params, function: Any, *more: Any) -> Any:
        """`function(space, y, x, *more)` for each row of W, with the own lag on the diagonal."""
        assert isinstance(self.links, Free) and self.x.others is not None
        size, others, shift = self.y.shape[1], self.x.others, self.shift(values)
        x = jnp.where(self.links.allowed[None], others if others.ndim == 3 else others[:, None, :], 0.0)
        parts = [self.links.matrix(part) for part in self.prior(values)]
        if self.x.lagged is not None:
            x += self.x.lagged[:, None, :] * np.eye(size)[None]
            parts = [a + jnp.diag(b[-size:]) for a, b in zip(parts, self.prior(values), strict=True)]

        def one(prior: list[Array], noise: Array, y: Array, x: Array, more: Any) -> Any:
            return function(
                self._state_space(values, prior, observation=jnp.dot, noise_variance=noise[None]),
                y[:, None],
                x,
                *more,
            )

        return jax.vmap(one, (0, 0, 1, 1, 1), 1)(
            parts, self.noise(values), self.y if shift is None else self.y - shift, x, more
        )

    def contributions(self, method: Method, values: Params, key: PRNGKeyArray | None) -> Float[Array, " T"]:
        if is_shared(method):
            return self.offsets + self._shared(values).contributions(self.y, self.inputs(values))
        if self.splits(method):
            return self.offsets + self._by_row(values, partial(method.contributions, key=None)).sum(axis=1)
        return self.offsets + method.contributions(self.space(values), self.y, self.inputs(values), key)

    def estimates(
        self, method: Method, values: Params, key: PRNGKeyArray | None, smooth: bool, carried: Params | None
    ) -> Estimates:
        """Filter from the prior, or continue from the state that an earlier run `carried`."""
        keep = Keep(smooth, isinstance(self.links, Combination), True)
        if is_shared(method):
            found = self._shared_estimates(values, smooth, carried)
        elif not self.splits(method):
            found = method.scan(self.space(values), self.y, self.inputs(values), key, keep, carried)
        else:
            links, own = self.links, np.arange(self.lags)
            assert isinstance(links, Free)
            rows, columns = jnp.concatenate([links.rows, own]), jnp.concatenate([links.columns, own])
            each = self._by_row(
                values, lambda space, y, x, first: method.scan(space, y, x, None, keep, first), carried
            )
            found = jax.tree.map(
                lambda part: part.sum(axis=1) if part.ndim == 2 else part[:, rows, columns],
                dataclasses.replace(each, carried=None),
            )
            found = dataclasses.replace(found, carried=each.carried)
        return dataclasses.replace(found, contributions=found.contributions + self.offsets)

    def _shared_estimates(self, values: Params, smooth: bool, carried: Params | None) -> Estimates:
        model = self._shared(values)
        first = model.first if carried is None else Belief(*map(carried.get, Belief._fields))  # type: ignore[arg-type]
        beliefs, contributions = model.beliefs(self.y, self.inputs(values), first)

        def states(belief: Belief) -> tuple[Array, Array]:
            mean, sd = self.links.entries(belief.mean), self.links.entries(model.link_sd(belief))
            if belief.lag_mean is None or belief.lag_covariance is None:
                return mean, sd
            return jnp.append(mean, belief.lag_mean), jnp.append(
                sd, jnp.sqrt(jnp.diagonal(belief.lag_covariance))
            )

        (mean, sd), later = (
            jax.vmap(states)(beliefs),
            jax.vmap(states)(model.smoothed(beliefs)) if smooth else (None, None),
        )
        last = {name: part[-1] for name, part in beliefs._asdict().items() if part is not None}
        return Estimates(mean, sd, contributions, smoothed_mean=later[0], smoothed_sd=later[1], carried=last)

    def carried_shapes(self, method: Method) -> dict[str, tuple[int, ...]]:
        units = self.y.shape[1]
        if is_shared(method):
            return shared.carried_shapes(units, bool(self.lags))
        if self.splits(method):
            return {
                name: (shape[0], units, *shape[1:]) for name, shape in method.carried_shapes(units).items()
            }
        return method.carried_shapes(self.size)

    def paths(
        self, mean: Array, sd: Array | None = None, covariance: Array | None = None, suffix: str = ""
    ) -> Params:
        """Turn each date's states into W and the other named paths."""
        count = self.links.count
        parts = {"combination": slice(count)} if isinstance(self.links, Combination) else {}
        parts |= {"own_lag": slice(count, None)} if self.lags else {}
        paths = summaries(jax.vmap(self.links.matrix)(mean), suffix)
        paths |= {name + suffix: mean[:, part] for name, part in parts.items()}
        if sd is not None:
            paths[f"W{suffix}_sd"] = jax.vmap(self.links.spread)(sd, covariance)
            paths |= {f"{name}{suffix}_sd": sd[:, part] for name, part in parts.items()}
        return paths


class Prepared(eqx.Module):
    """A panel, with the work that does not depend on the parameters already done.

    Attributes:
        history: See `series.Series`.
        means: The filter sees `(y - means) / scales`. These have a row for each date if there are marginals.
        first: The optimiser's results for the marginal models, if they were estimated here.
    """

    panel: Panel
    network: Network
    history: Params
    means: Float[AnyArray, "*T N"]
    scales: Float[AnyArray, "*T N"]
    first: FirstStep | None
    origin: Hashable = eqx.field(static=True)

    @property
    def center(self) -> Float[AnyArray, " N"]:
        """The mean that `standardize=True` subtracts, before it divides by `scale`."""
        return self.history["center"]

    @property
    def scale(self) -> Float[AnyArray, " N"]:
        return self.history["scale"]
