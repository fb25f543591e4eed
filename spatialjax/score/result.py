"""`ScoreFit`: a fitted score-driven model."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from spatialjax.core.arrays import Params, key_or_seed, on_host
from spatialjax.core.checks import whole_number
from spatialjax.core.errors import InputError, quote
from spatialjax.data.gaps import predicted_regressors
from spatialjax.data.later import continuation, followed_by
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.results.forecast import Forecast
from spatialjax.results.labelling import dated_fields
from spatialjax.score import filtering
from spatialjax.score.analysis import constancy, forecasting
from spatialjax.score.analysis.implied import Implied
from spatialjax.score.labels import entry_labels


def simulate_fitted(
    fit: Any, key: Any, periods: int | None, X: Any, lags: dict[str, int]
) -> tuple[Panel, Params]:
    """See `ScoreFit.simulate`."""
    periods, times = fit.nobs if periods is None else whole_number("periods", periods, 1), fit.panel.times
    within = periods <= len(times)
    if X is None and fit.panel.names:
        if not within:
            raise InputError(
                f"The regressors end after {len(times)} dates. Pass X=, (periods, N, K), for more."
            )
        X = (predicted_regressors(fit.panel.X).values if np.isnan(fit.panel.X).any() else fit.panel.X)[
            :periods
        ]
    params = fit.params | fit._effects
    if fit._removed_effects.endswith("time effects"):
        # Beyond the sample, the time effects stay at their last value.
        params["time_effects"] = (
            fit.time_effects().ffill().bfill().to_numpy()[np.arange(periods).clip(0, len(times) - 1)]
        )
    model = fit.model._during(times, slice(periods)) if within else fit.model
    with jax.enable_x64(True):
        panel, paths = model.simulate(
            params, key_or_seed(key), periods, X, times=times[:periods] if within else None, lags=lags
        )
    return on_host(panel), jax.device_get(paths)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScoreFit(Implied):
    """A fitted score-driven model, as `fit` returns it.

    Each output by date, such as `means` or `correlations`, is conditional on the earlier dates. Its `dates`
    argument selects as `.loc` does, and matrices for several dates are stacked under a two-level index.
    Passing `level` to such a method returns `Bands` in place of the estimate alone.

    Attributes:
        state: The states on the link scale for the date after the panel, as a dict of arrays. Pass it to the
            model's `filter` or `simulate` to continue from there.
        contraction: The average factor by which the filter shrinks an error in its state at each date. It is
            below one for an invertible filter, and None for a static model.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
        >>> fit.paths["rho"].shape, round(fit.contraction, 2)
        ((79,), 0.62)
    """

    state: Params
    contraction: float | None

    def _statistics(self) -> dict[str, str]:
        extra = {} if self.contraction is None else {"Contraction rate": f"{self.contraction:.4f}"}
        return super()._statistics() | extra

    def append(self, panel: Panel, weights: Weights | None = None) -> Self:
        """Continue the filter through later dates, without re-estimating.

        Args:
            panel: The new dates, with the same units and regressors.
            weights: W for the new dates. It is required if the model's W is a stack of matrices.

        Returns:
            A new fit whose panel, paths and log scores include the new dates. The estimates, `loglik` and the
            information criteria remain those of the estimation sample.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel[:75])
            >>> fit.append(panel[75:]).paths["rho"].shape
            (79,)
        """
        if not isinstance(panel, Panel):
            raise InputError(f"append takes a Panel of the new dates, not {type(panel).__name__}.")
        panel = continuation(self.panel, panel)
        return self._appended(panel, self.model._extended(self.panel.times, panel.times, weights))

    def _appended(self, panel: Panel, model: Any) -> Self:
        """`model` must cover the dates of both panels."""
        whole, known = followed_by(self.panel, panel), len(self.panel.times)
        model = model._aligned(whole.units)._with(fitted_to=whole.axes)
        with jax.enable_x64(True):
            part = model._during(whole.times, slice(known, None))._without_tables()
            part._check_estimates(self.params)
            system = part._system(part._prepare(whole, known)).without_sample()
            output = filtering.resumed(system.padded(), self.params | self._effects, self.states[-1])
        result, states, _ = filtering.trimmed(output, len(panel.times))
        if not result.status.ok:
            date = quote(whole.times[known + int(result.status.first_bad)])
            raise InputError(
                f"The filter fails at date {date}: {result.status.message}. Check the data there."
            )
        labels = functools.partial(entry_labels, model._labels(whole.axes))
        new = dated_fields(whole[known:], result.paths, result.contributions, labels)["paths"]
        return dataclasses.replace(
            self,
            model=model,
            panel=whole,
            paths={
                name: pd.concat([path, new[name]]).set_axis(whole.times) for name, path in self.paths.items()
            },
            log_scores=pd.Series(
                np.append(self.log_scores, result.contributions), whole.times, name="log_score"
            ),
            states=np.concatenate([self.states[:-1], states]),
            state=result.state or {},
        )

    def forecast(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        level: float = 0.9,
        times: Any = None,
        weights: Weights | None = None,
        draws: int = 2000,
        seed: int = 0,
        estimation_error: bool = False,
    ) -> Forecast:
        """Forecast y and the dynamic parameters by simulating the dates after the panel.

        Args:
            horizon: The number of dates ahead.
            X: The future regressors: a dict as in `Panel.from_wide`, or an array (horizon, N, K). The lags of
                y in `own_lags` are generated, and are read from X only where the lagged y is missing.
            level: The coverage of the intervals.
            times: The target dates, if those of the panel are too irregular to continue.
            weights: The future weights. By default, weights given by date follow their dates, and a stack
                keeps its last matrix.
            draws: The number of simulated futures.
            seed: The seed of the simulation.
            estimation_error: Whether each future also draws its parameters, so that the intervals include
                their uncertainty.

        Returns:
            A `Forecast`. Its `y` has the means and interval limits as frames of target dates by units, and
            its `paths` has those of the dynamic parameters.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.forecast(horizon=2, draws=200).y.estimate.index.tolist()
            [2010, 2011]
        """
        with jax.enable_x64(True):
            return forecasting.forecast(
                self, horizon, X, times, weights, level, draws, seed, estimation_error
            )

    def simulate(
        self, key: PRNGKeyArray | int, periods: int | None = None, X: Any = None
    ) -> tuple[Panel, dict[str, Any]]:
        """Simulate a panel from the fitted model.

        Args:
            key: A JAX key, or an integer seed.
            periods: The number of dates. By default the simulation has the sample's dates and regressors.
            X: Regressors, (periods, N, K), in place of the sample's. Lags of y are generated.

        Returns:
            The `Panel`, and a dict with the true path of each dynamic parameter as an array (periods, ...).

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> fit.simulate(0)[0].y.shape
            (79, 48)
        """
        return simulate_fitted(self, key, periods, X, self.own_lags)

    def test_constancy(
        self, name: str | None = None, replications: int = 199, *, seed: int = 0
    ) -> constancy.ConstancyTest:
        """Test whether a dynamic parameter is constant, by parametric bootstrap.

        The statistic is the likelihood ratio against a gain of zero. The persistence is not identified under
        that null hypothesis, so the ratio is not chi-squared. Each replication is simulated from the constant
        model and is fitted both with and without the dynamics.

        Args:
            name: The dynamic parameter, by default the first.
            replications: The number of simulated data sets. The smallest possible p-value is
                `1 / (replications + 1)`.
            seed: The seed of the simulations.

        Returns:
            A `ConstancyTest`, with the statistic and its `p_value`.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.SpatialScore(weights, errors="t").fit(panel)
            >>> test = fit.test_constancy("rho", replications=1)  # use 199 or more in practice
            >>> round(test.statistic)
            61
        """
        with jax.enable_x64(True):
            return constancy.bootstrap(self, name, replications, seed)
