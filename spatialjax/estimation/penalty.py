"""`Penalty`: a user's function of the parameters, which `fit` takes off the log-likelihood."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp

from spatialjax.core.arrays import Params, Scalar, call_traced
from spatialjax.core.errors import InputError
from spatialjax.estimation.arguments import Named


@dataclass(frozen=True)
class Penalty:
    """No two compare equal, since the function may read a strength that has changed since the last fit."""

    function: Callable[[Params], Any] = field(compare=False)
    role: str
    identity: uuid.UUID = field(default_factory=uuid.uuid4)

    @classmethod
    def of(cls, penalty: Any, log_prior: Any) -> "Penalty | None":
        given = {
            role: one for role, one in {"penalty": penalty, "log_prior": log_prior}.items() if one is not None
        }
        if len(given) > 1:
            raise InputError("Give penalty= or log_prior=, not both. A log prior is minus a penalty.")
        for role, function in given.items():
            if not callable(function):
                raise InputError(f'{role} must be a function of params, such as lambda p: p["rho"] ** 2.')
            return cls(function, role)
        return None

    def __call__(self, params: Params) -> Scalar:
        value = call_traced(self.function, Named(params))
        if value is None or jnp.shape(value) != ():
            raise InputError(f"{self.role} must return one number. Sum over the entries of a vector.")
        return value if self.role == "penalty" else -value
