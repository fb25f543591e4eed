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

    `paths` holds the mean of rho given the dates up to t ("rho"), before t ("rho_predicted") and all
    dates ("rho_smoothed").

    Attributes:
        states: For each path, the probability of each node at each date.
        state: The nodes' probabilities for the date after the panel.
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
        """Quantiles of rho under that path's distribution, with the parameters at their estimates."""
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
        """Draw a panel and the true path of rho, as `ScoreFit.simulate` does.

        Own lags of y are not generated.
        """
        if X is None and (lags := self.panel.own_lags):
            raise InputError(f"The latent-state model cannot generate {listing(lags)}, a lag of y. Pass X=.")
        return simulate_fitted(self, key, periods, X, {})

    def plot(
        self, name: str | None = None, *, ax: "Axes | None" = None, level: float | None = 0.9
    ) -> "Figure":
        """Plot the filtered and the smoothed rho, or the path named, with bands."""
        names = ["rho", "rho_smoothed"] if name is None else [choose("path", name, self.paths)]
        shown = {name: self.paths[name] if level is None else self.bands(name, level) for name in names}
        return plots.plot_paths(shown, self.title, ax)
