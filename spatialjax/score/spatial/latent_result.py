"""`LatentFit`: a fitted latent-state model."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spatialjax.core.checks import choose, tails
from spatialjax.core.errors import InputError, listing
from spatialjax.data.panel import Panel
from spatialjax.results import plots
from spatialjax.results.bands import Bands
from spatialjax.score.panels.result import PanelFit
from spatialjax.score.result import simulate_fitted
from spatialjax.score.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Quantiles are read from a grid this many times finer than the filter's.
_FINER = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LatentFit(PanelFit):
    """A fitted `LatentSpatial`.

    `paths` has three means of rho: given the dates up to t ("rho"), given the dates before t
    ("rho_predicted") and given all dates ("rho_smoothed").

    Attributes:
        states: For each of those paths, the probability of each grid point at each date, (T, nodes).
        state: Under "rho", the probabilities of the grid points for the date after the panel, (nodes,).

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
        >>> sorted(fit.paths)
        ['rho', 'rho_predicted', 'rho_smoothed']
    """

    states: dict[str, Float[np.ndarray, "T G"]]
    state: dict[str, Float[np.ndarray, " G"]]

    @property
    def _system(self) -> System:
        with jax.enable_x64(True):
            return self.model._system(self.model.prepare(self.panel)).padded()

    def _link_states(self) -> Any:
        smoothed = np.arctanh(self.paths["rho_smoothed"].to_numpy() * self.model.radius)
        return np.append(self.params["rho_level"], smoothed)[:, None]

    def bands(self, name: str = "rho_smoothed", level: float = 0.9) -> Bands:
        """Compute pointwise bands for rho from its filtered, predicted or smoothed distribution.

        They show the uncertainty of the state, and take the estimates as known.

        Args:
            name: "rho", "rho_predicted" or "rho_smoothed".
            level: The coverage.

        Returns:
            `Bands`, whose `estimate`, `lower` and `upper` are series by date.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
            >>> fit.bands("rho_smoothed", level=0.9).lower.shape
            (40,)
        """
        from scipy.interpolate import CubicSpline

        model, p, path = self.model, self.params, self.paths[choose("path", name, self.paths)]
        z, fine = (np.linspace(-model.span, model.span, k * (model.nodes - 1) + 1) for k in (1, _FINER))
        ends = []
        for masses in self.states[name]:
            logs = CubicSpline(z, np.log(np.maximum(masses, 1e-300)))(fine)
            density = np.exp(logs - logs.max())
            ends.append(np.interp(tails(level), (density.cumsum() - density / 2) / density.sum(), fine))
        spread = p["rho_sd"] / np.sqrt(1 - p["rho_persistence"] ** 2)
        lower, upper = np.tanh(p["rho_level"] + spread * np.transpose(ends)) / model.radius
        return Bands(path, 0 * path + lower, 0 * path + upper, level=level, name=name)

    def simulate(
        self, key: PRNGKeyArray | int, periods: int | None = None, X: Any = None
    ) -> tuple[Panel, dict[str, Any]]:
        """Simulate a panel from the fitted model.

        Args:
            key: A JAX key, or an integer seed.
            periods: The number of dates. By default the simulation has the sample's dates and regressors.
            X: Regressors, (periods, N, K), in place of the sample's. They are required if the panel has a lag
                of y, which this model cannot generate.

        Returns:
            The `Panel`, and a dict with the true path of rho as an array (periods,).

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
            >>> fit.simulate(0, X=fit.panel.X)[1]["rho"].shape
            (40,)
        """
        if X is None and (lags := self.panel.own_lags):
            raise InputError(f"The latent-state model cannot generate {listing(lags)}, a lag of y. Pass X=.")
        return simulate_fitted(self, key, periods, X, {})

    def plot(
        self, name: str | None = None, *, ax: "Axes | None" = None, level: float | None = 0.9
    ) -> "Figure":
        """Plot the paths of rho with their bands.

        Args:
            name: One path. The default is the filtered and the smoothed path, each in its own axes.
            ax: Existing matplotlib axes in which to draw one path.
            level: The coverage of the bands, or None for no bands.

        Returns:
            The matplotlib figure.

        Examples:
            >>> panel, weights = sj.examples.us_income()
            >>> fit = sj.LatentSpatial(weights, errors="t").fit(panel[-40:])
            >>> len(fit.plot().axes)
            2
        """
        names = ["rho", "rho_smoothed"] if name is None else [choose("path", name, self.paths)]
        shown = {name: self.paths[name] if level is None else self.bands(name, level) for name in names}
        return plots.plot_paths(shown, self.title, ax)
