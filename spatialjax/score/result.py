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
        # Beyond the sample they stay at their last value.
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
    """A fitted score-driven model.

    Outputs by date are conditional on the dates before, and matrices are stacked under a two-level index.
    `dates` selects as `.loc` does: one date, a list or a slice. A method with `**bands` takes `level`, and
    then returns `Bands` from `draws` (1000) draws of the parameters, by `seed` (0).

    Attributes:
        state: The states for the date after the panel, from which `filter` and `simulate` can go on.
        contraction: The factor by which the filter shrinks an error in its state per date, on average.
            It is below one for an invertible filter, and None for a static model.
    """

    state: Params
    contraction: float | None

    def _statistics(self) -> dict[str, str]:
        extra = {} if self.contraction is None else {"Contraction rate": f"{self.contraction:.4f}"}
        return super()._statistics() | extra

    def append(self, panel: Panel, weights: Weights | None = None) -> Self:
        """The same estimates, filtered on through later dates. `weights` gives W for them if it is new."""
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
        """Simulate y and the paths over the dates after the panel.

        Args:
            horizon: The number of dates.
            X: Future regressors: a dict as in `Panel.from_wide`, or an array (horizon, N, K). The
                regressors in `own_lags` are generated, and read only where the lagged y is missing.
            level: The coverage of the intervals.
            times: The target dates, if the panel's are too irregular to continue.
            weights: Future weights. Dated weights go on by their dates, and a stack holds its last matrix.
            draws: The number of simulated futures.
            seed: Their seed.
            estimation_error: Whether each future also draws its parameters.
        """
        with jax.enable_x64(True):
            return forecasting.forecast(
                self, horizon, X, times, weights, level, draws, seed, estimation_error
            )

    def simulate(
        self, key: PRNGKeyArray | int, periods: int | None = None, X: Any = None
    ) -> tuple[Panel, dict[str, Any]]:
        """Draw a panel from the fitted model.

        Args:
            key: A JAX key, or a whole number as its seed.
            periods: The number of dates. The default is the sample's, with its dates and regressors.
            X: Regressors, (periods, N, K), in place of the sample's. Own lags of y are generated.

        Returns:
            The panel, and the true path of each parameter that moves.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> sj.SpatialScore(weights, errors="t").fit(panel).simulate(0)[0].y.shape
            (79, 48)
        """
        return simulate_fitted(self, key, periods, X, self.own_lags)

    def test_constancy(
        self, name: str | None = None, replications: int = 199, *, seed: int = 0
    ) -> constancy.ConstancyTest:
        """Test that a dynamic parameter (by default the first) is constant, by parametric bootstrap.

        Its persistence is not identified under that null, so the likelihood ratio is not chi-squared. Each of
        the `replications` is simulated from the constant model, with keys from `seed`, and is fitted twice.
        """
        with jax.enable_x64(True):
            return constancy.bootstrap(self, name, replications, seed)
