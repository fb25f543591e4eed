"""The `marginals=` of a model whose first step is a volatility model for each series."""

from typing import Any

import numpy as np

from spatialjax.core.arrays import is_traced
from spatialjax.core.checks import choose
from spatialjax.core.compilation import is_staged
from spatialjax.core.errors import BoundWarning, InputError, listing
from spatialjax.data.labels import positions
from spatialjax.data.panel import Panel
from spatialjax.estimation.arguments import Options
from spatialjax.estimation.problems import Problem
from spatialjax.volatility import report
from spatialjax.volatility.likelihood import FirstStep, first_step
from spatialjax.volatility.marginals import Volatility
from spatialjax.volatility.model import GJRGarch, arguments_for, checked_request
from spatialjax.volatility.result import GarchFit

_NAMED = {name: Volatility(name) for name in ("gjr", "garch", "constant")} | {"none": None}


def specified(marginals: Any) -> tuple[Volatility | None, GarchFit | None]:
    """The volatility model that `marginals` names, and the user's fit of it if they passed one."""
    if isinstance(marginals, GarchFit):
        return marginals.volatility._replace(regressors=()), marginals
    if isinstance(marginals, GJRGarch):
        return marginals.volatility, None
    return _NAMED[choose("marginals", marginals, _NAMED)], None


def as_argument(volatility: Volatility | None, fitted: GarchFit | None) -> Any:
    """The inverse of `specified`, for printing a model. The model's own options show how it treats gaps."""
    if fitted is not None:
        return fitted
    if volatility is None:
        return "none"
    complete = volatility._replace(gaps=False)
    return complete.variance if complete == _NAMED[complete.variance] else GJRGarch(**arguments_for(complete))


def _columns(given: GarchFit, panel: Panel) -> Any:
    if given.panel.names != panel.names:
        raise InputError(
            f"The fitted marginals have the regressors {listing(given.panel.names) or 'none'}, and the panel "
            f"has {listing(panel.names) or 'none'}. Give the panel the same."
        )
    if panel.units.isin(given.panel.units).all():
        return given.panel.units.get_indexer(panel.units)
    return positions(panel.units, given.panel.units, ours="the panel", theirs="the fitted marginals")


def _is_sample_of(given: GarchFit, panel: Panel) -> bool:
    own = given.panel.y[: given.nobs, _columns(given, panel)]
    return not is_traced(panel.y) and np.array_equal(own, panel.y, equal_nan=True)


def fitted(volatility: Volatility, given: GarchFit | None, panel: Panel) -> FirstStep:
    """Estimate the marginals, or use those that are `given`.

    On the sample of the given fit, the optimiser starts and stays at its estimates, and supplies the scores
    that two-step standard errors need. On other dates the estimates are treated as fixed.
    """
    volatility, options = volatility.on(panel), Options()
    if given is not None:
        columns, layout = _columns(given, panel), given.inference.layout
        free = layout.unflatten(given.inference.interior & _is_sample_of(given, panel))
        options = Options(
            {name: value[columns] for name, value in given.params.items()},
            {name: np.where(free[name], np.nan, value)[columns] for name, value in given.params.items()},
        )
    return first_step(
        volatility, volatility.sample(panel), checked_request(volatility, panel, options), is_staged(panel)
    )


def result(
    first: FirstStep, given: GarchFit | None, panel: Panel, covariance: str
) -> tuple[GarchFit, list[Problem]]:
    """The first step as a fit, with the warnings that matter to the second."""
    if (
        given is not None
        and given.panel.units.equals(panel.units)
        and given.panel.times.equals(panel.times)
        and _is_sample_of(given, panel)
    ):
        return given, []
    fit, problems = report.assemble(None, panel, first, covariance)
    hint = " That is the `start` of GJRGarch.fit, whose result marginals= takes."
    return fit, [
        (kind, message + hint if "`start`" in message else message)
        for kind, message in problems
        if kind is not BoundWarning
    ]
