"""How many steps of a JAX function would have to follow one another on an accelerator.

A step of a `scan` launches kernels. A test of a `while_loop` or a `cond` depends on the data, and also waits
for the host. The function is run on the CPU, with a counter added to each loop, along the branches that an
accelerator takes. The counts stand for latency, and are not a timing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from spatialjax.core.xla import as_accelerator


class Steps(NamedTuple):
    fixed: int
    data_dependent: int


def count(function: Callable[..., Any], *arguments: Any) -> Steps:
    with as_accelerator():
        traced = jax.make_jaxpr(function)(*arguments)

    @jax.jit
    def counted(*leaves: Any) -> Any:
        tally = jax.new_ref(jnp.zeros(2, int))
        _Counter(tally).call(traced, *leaves)
        return tally[...]

    return Steps(*counted(*jax.tree.leaves(arguments)).tolist())


class _Counter:
    """An interpreter of jaxprs, with a method for each operation that holds other operations."""

    def __init__(self, tally: Any) -> None:
        self.tally = tally

    def call(self, program: Any, *inputs: Any) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(
            zip(jaxpr.constvars + jaxpr.invars, (*getattr(program, "consts", ()), *inputs), strict=True)
        )

        def values(atoms: Any) -> list[Any]:
            return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for one in jaxpr.eqns:
            method = getattr(self, f"_{one.primitive.name}", None)
            found = (
                method(values(one.invars), **one.params) if method else self.other(one, values(one.invars))
            )
            known |= zip(one.outvars, found, strict=True)
        return values(jaxpr.outvars)

    def other(self, one: Any, inputs: list[Any]) -> list[Any]:
        inner = [one.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in one.params]
        if inner and not one.primitive.name.startswith("reduce"):
            return self.call(inner[0], *inputs)

        def apply(*arrays: Any) -> Any:
            # A batch of factorisations can hang on a CPU with few cores.
            if one.primitive.name in ("lu", "cholesky", "eigh", "triangular_solve") and arrays[0].ndim > 2:
                return lax.map(lambda row: apply(*row), arrays)
            return one.primitive.bind(*arrays, **one.primitive.get_bind_params(one.params))

        return apply(*inputs) if one.primitive.multiple_results else [apply(*inputs)]

    def _scan(self, inputs: list[Any], *, jaxpr: Any, **how: Any) -> Any:
        # Newer versions of JAX describe the inputs by a tree.
        if "ft_in" in how:
            num_consts, num_carry, _ = map(len, how["ft_in"].unpack())
        else:
            num_consts, num_carry = how["num_consts"], how["num_carry"]
        shared, length = inputs[:num_consts], how["length"]
        self.tally[0] += -(-length // (how["unroll"] or max(length, 1)))

        def step(state: Any, row: Any) -> Any:
            found = self.call(jaxpr, *shared, *state, *row)
            return found[:num_carry], found[num_carry:]

        state, rows = inputs[num_consts:][:num_carry], inputs[num_consts:][num_carry:]
        state, rows = lax.scan(step, state, rows, length=length, reverse=how["reverse"])
        return state + rows

    def _while(self, inputs: list[Any], *, cond_jaxpr: Any, body_jaxpr: Any, **sizes: int) -> Any:
        for_test, rest = inputs[: sizes["cond_nconsts"]], inputs[sizes["cond_nconsts"] :]
        for_body, state = rest[: sizes["body_nconsts"]], rest[sizes["body_nconsts"] :]

        def test(state: Any) -> Any:
            self.tally[1] += 1
            return state, self.call(cond_jaxpr, *for_test, *state)[0]

        def step(carried: Any) -> Any:
            # Under vmap the test has an entry for each lane, and lanes that have ended keep their state.
            (old, running), new = carried, self.call(body_jaxpr, *for_body, *carried[0])
            lanes = tuple(range(running.ndim))
            masks = [lax.broadcast_in_dim(running, jnp.shape(part), lanes) for part in new]
            return test(list(map(lax.select, masks, new, old)))

        return lax.while_loop(lambda carried: carried[1].any(), step, test(state))[0]

    def _cond(self, inputs: list[Any], *, branches: Any, branches_platforms: Any = None, **_: Any) -> Any:
        if branches_platforms:
            return self.call(branches[branches_platforms.index(None)], *inputs[1:])
        self.tally[1] += 1
        return lax.switch(inputs[0], [lambda one=one: self.call(one, *inputs[1:]) for one in branches])

    def _custom_linear_solve(self, inputs: list[Any], *, const_lengths: Any, jaxprs: Any) -> Any:
        own = inputs[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
        return self.call(jaxprs.solve, *own, *inputs[sum(const_lengths) :])
