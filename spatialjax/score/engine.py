"""`Engine`: the functions that run a `System`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from spatialjax.score import filtering, simulation, starts


class Engine(NamedTuple):
    """The defaults are the score-driven filter. The latent-state model has its own."""

    contributions: Callable[..., Any] = filtering.contributions
    loglik: Callable[..., Any] = filtering.loglik
    filtered: Callable[..., Any] = filtering.filtered
    diagnosed: Callable[..., Any] = filtering.diagnosed
    simulated: Callable[..., Any] = simulation.simulated
    dynamic_start: Callable[..., Any] = starts.dynamic_start
