"""`LatentSpatial`: the state-space version of the spatial score model, and its result."""

import dataclasses
from typing import TYPE_CHECKING, Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spatialjax.core.errors import ConvergenceWarning, InputError, choose, whole_number
from spatialjax.core.status import Code
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights
from spatialjax.results import plots
from spatialjax.results.bands import Bands, tails
from spatialjax.results.fit import Fit
from spatialjax.score import estimation
from spatialjax.score.fitted import Solved
from spatialjax.score.model import Prepared
from spatialjax.score.spatial import quadrature
from spatialjax.score.spatial.model import FORMS, SpatialScore
from spatialjax.score.spatial.system import SpatialSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NODES = 1200
# Quantiles are read from a grid this many times finer than the filter's.
_FINER = 64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LatentFit(Fit):
    """A fitted `LatentSpatial`.

    `paths` holds the mean of rho given the dates up to t ("rho"), before t ("rho_predicted") and all
    dates ("rho_smoothed").

    Attributes:
        states: For each path, the probability of each node at each date.
        state: The nodes' probabilities for the date after the panel.
    """

    states: dict[str, Float[np.ndarray, "T G"]]
    state: dict[str, Float[np.ndarray, " G"]]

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

    def plot(
        self, name: str | None = None, *, ax: "Axes | None" = None, level: float | None = 0.9
    ) -> "Figure":
        """Plot the filtered and the smoothed rho, or the path named, with bands."""
        names = ["rho", "rho_smoothed"] if name is None else [choose("path", name, self.paths)]
        shown = {name: self.paths[name] if level is None else self.bands(name, level) for name in names}
        return plots.plot_paths(shown, self.title, ax)


class LatentSpatial(SpatialScore):
    """`SpatialScore` with a rho that its own noise drives, in place of the score.

        rho[t] = tanh(f[t]) / r,    f[t+1] = level + persistence * (f[t] - level) + sd * N(0, 1)

    The first state is stationary. `params` holds `rho_level`, `rho_sd` and `rho_persistence`.

    Args:
        nodes: The number of points in the quadrature grid. `fit` adds more where they are needed.
        span: The grid's reach on each side of the level, in stationary standard deviations.

    The other arguments are those of `SpatialScore`.
    """

    nodes: int = eqx.field(static=True)
    span: float = eqx.field(static=True)

    _result = LatentFit
    _engine = quadrature.ENGINE

    def __init__(
        self,
        weights: Weights,
        form: str = "lag",
        errors: str = "normal",
        *,
        intercept: str = "common",
        variance: str = "common",
        radius: float | None = None,
        nodes: int = 150,
        span: float = 7.0,
    ) -> None:
        form = choose("form", form, ("lag", "durbin", "error"))
        super().__init__(
            weights, form, ("rho",), errors, intercept=intercept, variance=variance, radius=radius
        )
        if not isinstance(span, int | float) or not 0 < span < np.inf:
            raise InputError(f"span must be a positive number, not {span!r}.")
        self.nodes, self.span = whole_number("nodes", nodes, 5), float(span)

    def _law(self, panel: Panel, arrays: Any) -> quadrature.LatentSystem:
        law = super()._law(panel, arrays)
        fields = {field.name: getattr(law, field.name) for field in dataclasses.fields(SpatialSystem)}
        return quadrature.LatentSystem(**fields, nodes=self.nodes, span=self.span)

    def _missing_remedy(self) -> str:
        return 'The latent-state model needs complete data; SpatialScore has missing="marginalize".'

    def _solve(self, data: Prepared, request: estimation.Request) -> Solved:
        """Refine the grid until it resolves the state at the estimates."""
        model = self
        while True:
            system = model._system(data)
            solution = estimation.persevere(system, request, self._engine)
            if (
                jax.device_get(self._engine.diagnosed(system, solution.params)[0].status.code)
                != Code.COARSE_GRID
            ):
                return Solved(model, system, solution)
            if 2 * model.nodes > _MOST_NODES:
                message = f"A grid of {model.nodes} nodes is still too coarse. Fix a lower rho_persistence."
                return Solved(model, system, solution, problems=((ConvergenceWarning, message),))
            model = model._with(nodes=2 * model.nodes, span=1.1 * model.span)
            start = system.layout().flatten(jax.device_get(solution.params), np)
            request = request._replace(start=start)

    def evaluate(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: use `filter(...).contributions` for one-step log scores."""
        raise InputError("The latent-state model has no rolling evaluation. Use filter(...).contributions.")

    def describe(self) -> tuple[str, dict[str, str]]:
        details = super().describe()[1] | {"Dynamic": f"rho; latent AR(1), {self.nodes} nodes"}
        return f"Latent-state spatial {FORMS[self.form]} model", details

    def __repr__(self) -> str:
        return (
            f"LatentSpatial({self.weights}, form={self.form!r}, errors={self.errors!r}, nodes={self.nodes})"
        )
