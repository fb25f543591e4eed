"""`ScoreModel`: a score-driven model from one date's log density."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import pandas as pd

from spatialjax.core.checks import choose, whole_number
from spatialjax.core.errors import InputError, listing, quote
from spatialjax.data.checks import refuse_collinear
from spatialjax.data.labels import Axes
from spatialjax.data.panel import Panel
from spatialjax.estimation.parameters import Parameter
from spatialjax.score.arguments import dynamic_names
from spatialjax.score.custom.distributions import LocationScale
from spatialjax.score.custom.system import CustomSystem, Specification
from spatialjax.score.model import MISSING, ScoreDriven
from spatialjax.score.result import ScoreFit
from spatialjax.score.system import SCALINGS, SUFFIXES


class ScoreModel(ScoreDriven[ScoreFit]):
    """A score-driven model defined by one date's log density.

    A dynamic parameter p gives way in `params` to `p_level`, `p_gain` and `p_persistence`, on its link scale.

    Args:
        log_density: `log_density(p, y, x)`, with `p` the date's parameters in natural units, y (N,) and
            x (N, K). `Normal` and `StudentT` build one that also samples and knows its information.
        parameters: A `Real`, `Positive` or `Interval` for each name.
        dynamic: The parameters that follow their score.
        scaling: The score is multiplied by its information to the power 0 ("unit"), -1/2 ("sqrt") or -1
            ("inverse"). Each entry of a vector uses its own information.
        sampler: `sampler(p, key, x)`, which draws one date's y. It serves `simulate`, and gives the
            information by Monte Carlo if `information` is absent.
        information: `information(p, x)`, a dict with the Fisher information of each dynamic parameter in
            natural units.
        start: `start(y, X)`, a dict of starting values computed from all dates.
        draws: The number of draws behind the Monte Carlo information.
        missing: "marginalize" skips the NaN in y, exactly. It needs a `Normal` or `StudentT` density.
    """

    spec: Specification = eqx.field(static=True)

    def __init__(
        self,
        log_density: Callable[..., Any],
        parameters: Mapping[str, Parameter],
        dynamic: Iterable[str] | str = (),
        scaling: str = "unit",
        *,
        sampler: Callable[..., Any] | None = None,
        information: Callable[..., Any] | None = None,
        start: Callable[..., Any] | None = None,
        draws: int = 256,
        missing: str = "refuse",
    ) -> None:
        functions = {
            "log_density": log_density,
            "sampler": sampler,
            "information": information,
            "start": start,
        }
        for role, function in functions.items():
            if not callable(function) and (function is not None or role == "log_density"):
                raise InputError(f"{role} must be a function, not {type(function).__name__}.")
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError('Declare the parameters in a dict, such as {"mean": sj.Real(0.0)}.')
        for name, one in parameters.items():
            if not isinstance(name, str) or not isinstance(one, Parameter):
                raise InputError(
                    f"Declare {quote(name)} by a text name and sj.Real, sj.Positive or sj.Interval."
                )
        self.fitted_to, self.missing = None, choose("missing", missing, MISSING)
        if missing != "refuse" and not isinstance(log_density, LocationScale):
            raise InputError(
                'missing="marginalize" needs known margins. Build the density with sj.Normal or sj.StudentT.'
            )
        self.dynamic = dynamic_names(dynamic, parameters)
        if taken := [
            f"{name}_{end}" for name in self.dynamic for end in SUFFIXES if f"{name}_{end}" in parameters
        ]:
            raise InputError(
                f"The names {listing(taken)} are needed for the dynamics. Rename those parameters."
            )
        self.scaling = choose("scaling", scaling, SCALINGS)
        informed = isinstance(log_density, LocationScale) or sampler is not None or information is not None
        if scaling != "unit" and self.dynamic and not informed:
            raise InputError(
                f"scaling={scaling!r} needs the Fisher information. Build the density with sj.Normal or "
                "sj.StudentT, or pass information= or sampler=."
            )
        draws = whole_number("draws", draws, 2)
        self.spec = Specification(log_density, dict(parameters), sampler, information, start, draws)

    def _origin(self) -> Hashable:
        return None

    def _precompute(self, panel: Panel) -> None:
        return None

    def _complete_system(self, panel: Panel, arrays: None) -> CustomSystem:
        return CustomSystem(panel.y, self.dynamic, self.scaling, panel.X, self.spec)

    def _labels(self, axes: Axes) -> dict[str, pd.Index]:
        """A vector is labelled by units or regressors if its length leaves no doubt which."""
        labels = {}
        for name, one in self.spec.parameters.items():
            fitting = [index for index in (axes.units, pd.Index(axes.names)) if one.shape == index.shape]
            if one.per_unit or len(fitting) == 1:
                labels[name] = axes.units if one.per_unit else fitting[0]
        return labels

    def _check_design(self, panel: Panel, fixed: list[str]) -> None:
        refuse_collinear(panel.regressors(), "none")

    def _describe(self) -> tuple[str, dict[str, str]]:
        density = self.spec.log_density
        details = {
            "Density": getattr(density, "__name__", type(density).__name__)
        } | self._describe_dynamics()
        return "Score-driven model", details

    def __repr__(self) -> str:
        return f"ScoreModel({list(self.spec.parameters)}, dynamic={self.dynamic}, scaling={self.scaling!r})"
