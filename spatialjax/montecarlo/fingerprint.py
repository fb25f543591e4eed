"""What identifies a study: its traced program with every constant, its seed, and its outputs."""

import functools
import hashlib
import os
import platform
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from spatialjax.core.cache import source_digest
from spatialjax.core.compilation import cores
from spatialjax.core.xla import has_accelerator
from spatialjax.montecarlo.outputs import Outputs

# The one setting of JAX that changes the numbers which a key gives.
_SPLITTING = "jax_threefry_partitionable"
_ACCELERATED = " with an accelerator"
_ADDRESS = re.compile(r"0x[0-9a-f]{6,}")


class Identity(NamedTuple):
    """What decides whether two studies are the same. All fields but the first two are hashes.

    Attributes:
        program: The traced program with all its constants.
        structure: The same without arrays and the last digits of numbers, which may depend on the machine.
        software: The versions of spatialjax and JAX, and whether there is an accelerator. Both of those
            depend on it.
        machine: The host, with its cores and thread settings.
    """

    seed: int
    outputs: Outputs
    program: str
    structure: str
    software: str
    machine: str

    def differs_by_accelerator(self, other: "Identity") -> bool:
        """Whether the versions are the same, but only one side traced the code for an accelerator."""
        return (
            self.software == other.software + _ACCELERATED or other.software == self.software + _ACCELERATED
        )


class Digest(NamedTuple):
    """`opaque` says that Python callbacks are part of the program, which no digest covers."""

    exact: str
    structure: str
    opaque: bool = False


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _joined(parts: Sequence[Digest], *common: Any) -> Digest:
    exact, structure = (_digest(common, [part[side] for part in parts]) for side in (0, 1))
    return Digest(exact, structure, any(part.opaque for part in parts))


def _constant(value: Any) -> Digest:
    if hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    kind, rounded = (array.shape, array.dtype.name), f"{array.item():.9g}" if array.size == 1 else ""
    return Digest(_digest(kind, hashlib.sha256(array.tobytes()).hexdigest()), _digest(kind, rounded))


def _parameter(value: Any, known: dict[int, Digest]) -> Digest:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if id(value) not in known:
            known[id(value)] = _joined([*map(_constant, getattr(value, "consts", ())), graph(value, known)])
        return known[id(value)]
    if isinstance(value, tuple | list):
        return _joined([_parameter(part, known) for part in value])
    if isinstance(value, np.ndarray):
        return _constant(value)
    # Derivative and batching rules are Python objects. Those that a program needs were applied in tracing.
    text = "" if callable(value) or hasattr(value, "call_wrapped") else _ADDRESS.sub("", str(value))
    return Digest(text, text)


def graph(closed: Any, known: dict[int, Digest]) -> Digest:
    """Hash the operations and their inputs, without the top-level constants or any Python names."""
    jaxpr, parts, steps = getattr(closed, "jaxpr", closed), list[Digest](), []
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    inputs = [str(variable.aval) for variable in numbers]

    def operand(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return numbers[atom]
        parts.append(_constant(atom.val))
        return None

    for equation in jaxpr.eqns:
        names = sorted(set(equation.params) - {"name"})
        parts += [_parameter(equation.params[name], known) for name in names]
        parts += [Digest("", "", True)] * ("callback" in equation.primitive.name or "callback" in names)
        results = [str(variable.aval) for variable in equation.outvars]
        steps.append((equation.primitive.name, names, [*map(operand, equation.invars)], results))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    ends = [*map(operand, jaxpr.outvars)]
    return _joined(parts, inputs, steps, ends, jax.config.values.get(_SPLITTING))


@functools.cache
def software() -> str:
    return _digest(source_digest(), jax.__version__)


def machine() -> str:
    threads = [os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", "OPENBLAS", "MKL")]
    return _digest(
        platform.node(), platform.python_version(), np.__version__, cores(), jax.default_backend(), threads
    )


def identify(seed: int, outputs: Outputs, operations: Digest, arguments: Sequence[Any]) -> Identity:
    whole = _joined([operations, *map(_constant, arguments)])
    return Identity(
        seed, outputs, whole.exact, whole.structure, software() + _ACCELERATED * has_accelerator(), machine()
    )
