"""`LikelihoodModel`: `estimate` and `fit`, written once for every family."""

import abc
import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax

from spatialjax.core import devices, printing, progress
from spatialjax.core.arrays import Params, is_traced
from spatialjax.core.checks import choose, flag
from spatialjax.core.compilation import compiled
from spatialjax.core.errors import InputError
from spatialjax.core.status import Status
from spatialjax.data.matching import Matches, collected_matches
from spatialjax.estimation.arguments import Options
from spatialjax.estimation.covariance import CLUSTERED, COVARIANCES
from spatialjax.estimation.problems import Problem, warn_all
from spatialjax.estimation.solution import Solution
from spatialjax.estimation.space import Request

Result = TypeVar("Result")


class Solved(NamedTuple):
    """The outcome of maximising a model's likelihood.

    Attributes:
        model: The model, which may have been refined on the way, for example with a finer grid.
        data: The data that it prepared.
        problems: Warnings that arose during the optimisation.
        status: The status to report in place of the solution's, for example one for several series.
    """

    model: Any
    data: Any
    request: Request
    solution: Solution
    problems: tuple[Problem, ...] = ()
    status: Status | None = None

    @property
    def outcome(self) -> Status:
        return self.solution.status if self.status is None else self.status


@compiled()
def _std_errors(solution: Solution) -> Params:
    return solution.std_errors()


def _units(data: Any) -> int:
    """The number of units in a panel or in prepared data, which may come with a key. Otherwise zero."""
    data = data[0] if isinstance(data, tuple) and data else data
    return len(getattr(getattr(data, "panel", data), "units", ()))


def _with_matches(fit: Any, matches: Matches) -> Any:
    """The fit, with a line and any warning on how its units were matched."""
    notes = (*(message for _, message in matches.problems()), *fit.notes)
    return dataclasses.replace(fit, details=fit.details | matches.details(), notes=notes) if matches else fit


class LikelihoodModel(eqx.Module, Generic[Result]):
    """A model that is estimated by maximum likelihood.

    A family checks the data and the options, passes its `Likelihood` to `solution.solve`, and labels the
    result.
    """

    @abc.abstractmethod
    def _request(self, data: Any, options: Options) -> tuple[Any, Request]:
        """The prepared data and the request. It refuses bad input before any costly work."""

    @abc.abstractmethod
    def _solve(self, data: Any, request: Request, traced: bool) -> Solved:
        """Maximise, in one compiled loop if `traced`, and otherwise in a Python loop."""

    @abc.abstractmethod
    def _result(self, solved: Solved, covariance: str) -> tuple[Result, list[Problem]]:
        """The labelled result, and the warnings to give with it."""

    def _arguments(self) -> dict[str, Any]:
        """For printing: the constructor's arguments that are not kept in attributes of the same name."""
        return {}

    def __repr__(self) -> str:
        return printing.call(self, self._arguments())

    def _std_errors(self, solved: Solved) -> Params:
        return _std_errors(solved.solution)

    def _estimate(self, data: Any, options: Options, std_errors: bool) -> tuple[Params, Status]:
        return self._estimates(self._solve(*self._request(data, options), traced=True), std_errors)

    def _estimates(self, solved: Solved, std_errors: bool) -> tuple[Params, Status]:
        errors = self._std_errors(solved) if flag("std_errors", std_errors) else None
        return solved.solution.params, dataclasses.replace(solved.outcome, std_errors=errors)

    def _can_cluster(self) -> bool:
        """Whether a date's score splits among the units."""
        return False

    def _checked_covariance(self, kind: str) -> str:
        if choose("covariance", kind, COVARIANCES) in CLUSTERED and not self._can_cluster():
            raise InputError(
                f'covariance="{kind}" needs each unit\'s share of the score, which only SpatialScore and '
                "DistanceDecay have, with one known matrix and a common rho. For serial correlation, use "
                'covariance="hac".'
            )
        return kind

    def _fit(self, panel: Any, options: Options, covariance: str, show_progress: bool | None) -> Result:
        self._checked_covariance(covariance)
        if is_traced(panel):
            raise InputError("fit cannot run under jit or vmap. Use model.estimate there.")
        show = None if show_progress is None else flag("progress", show_progress)
        device = devices.using(devices.for_units(_units(panel)))
        with jax.enable_x64(True), device, progress.fitting(show), collected_matches() as matches:
            result, problems = self._result(
                self._solve(*self._request(panel, options), traced=False), covariance
            )
        warn_all([*matches.problems(), *problems])
        return _with_matches(result, matches)
