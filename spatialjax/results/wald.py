"""Wald tests of linear restrictions, written as equations in the names of a fit's rows."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from spatialjax.core.errors import InputError, listing, suggestion
from spatialjax.estimation.covariance import definite_inverse
from spatialjax.estimation.inference import Inference
from spatialjax.io.saving.archive import Saved

# A linear expression: the coefficient of each row by its position, and the constant under None.
Linear = dict[int | None, float]


@dataclass(frozen=True, repr=False)
class WaldTest(Saved):
    """The result of a Wald test, as `fit.wald_test` returns it.

    Attributes:
        hypothesis: The restrictions, in words or equations.
        statistic: The Wald statistic, which is chi-squared in large samples.
        df: The number of restrictions.
        p_value: From the chi-squared distribution, or from Hotelling's where the errors are clustered.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> fit = sj.SpatialScore(weights, "durbin", dynamic=()).fit(panel)
        >>> test = fit.wald_test("theta = 0")
        >>> test.df, test.p_value < 0.01
        (1, True)
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return f"Wald test of {self.hypothesis}: {self.statistic:.3f} on {self.df} df, p = {self.p_value:.4g}"


def _scaled(form: Linear, factor: float) -> Linear:
    return {key: factor * value for key, value in form.items()}


def _added(first: Linear, second: Linear) -> Linear:
    return {key: first.get(key, 0.0) + second.get(key, 0.0) for key in first | second}


def _linear(node: ast.expr) -> Linear:
    match node:
        case ast.Constant(value=int() | float() as value):
            return {None: float(value)}
        case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
            return {int(name[1:]): 1.0}
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _scaled(_linear(node.operand), -1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _added(
                _linear(node.left), _scaled(_linear(node.right), -1 if isinstance(node.op, ast.Sub) else 1)
            )
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            left, right = _linear(node.left), _linear(node.right)
            if right.keys() == {None}:
                return _scaled(left, right[None] if isinstance(node.op, ast.Mult) else 1 / right[None])
            if left.keys() == {None} and isinstance(node.op, ast.Mult):
                return _scaled(right, left[None])
    raise SyntaxError


def _equations(text: str, inference: Inference) -> list[Linear]:
    """Expressions that are zero under the hypothesis. A vector's name stands for each of its entries."""
    rows, layout, short = inference.rows, inference.layout, text
    for k in sorted((k for k, row in enumerate(rows) if row in text), key=lambda k: -len(rows[k])):
        short = re.sub(rf"(?<![\w.]){re.escape(rows[k])}(?![\w\[])", f" _{k} ", short)
    forms = []
    for part in short.replace("==", "=").split(","):
        if (name := part.partition("=")[0].strip()) in layout.slices:
            entries = range(len(rows))[layout.slices[name]]
            versions = [part.replace(name, f"_{k}", 1) for k in entries]
        else:
            versions = [part]
        if unknown := re.search(r"(?<![\w.])[^\W\d_]\w*(\[.*?\])?", versions[0]):
            raise InputError(
                f"{unknown[0]!r} in {text!r} is not a row of the table.{suggestion(unknown[0], rows)} The "
                f"rows are {listing(rows)}."
            )
        for version in versions:
            try:
                sides = [_linear(ast.parse(side.strip(), mode="eval").body) for side in version.split("=")]
            except (SyntaxError, ZeroDivisionError):
                raise InputError(
                    f'{text!r} is not a linear restriction, such as "{rows[0]} + 2 * {rows[-1]} = 1".'
                ) from None
            forms += [_added(sides[0], _scaled(other, -1)) for other in sides[1:] or [{}]]
    return forms


def wald_test(
    inference: Inference,
    kind: str,
    hypothesis: str,
    rows: Sequence[int],
    slopes: Float[np.ndarray, "R rows"],
    gaps: Any,
) -> WaldTest:
    """Test that `gaps` are zero. `slopes` are their derivatives with respect to `rows` of the estimates."""
    from scipy import special

    flags = inference.flags[list(rows)]
    if unusable := [
        f"{inference.rows[k]} is {flag}"
        for k, flag in zip(rows, flags, strict=True)
        if flag not in ("", "fixed")
    ]:
        raise InputError(f"A Wald test needs standard errors, but {unusable[0]}.")
    covariance = inference.covariance(kind, list(rows))
    covariance = np.where(np.outer(flags == "", flags == ""), covariance, 0.0)
    if np.isnan(covariance).any():
        raise InputError(f"A Wald test needs the estimates' covariance. {inference.caveat(kind)}")
    count, freedom = len(gaps), inference.degrees_of_freedom(kind)
    if (precision := definite_inverse(slopes @ covariance @ slopes.T)) is None or freedom <= count - 1:
        raise InputError(
            f"{hypothesis} cannot be tested: a restriction follows from the others or from fixed values, or "
            'there are too few scores for so many. Drop one, or use covariance="hessian".'
        )
    statistic = float(gaps @ precision @ gaps)
    if freedom == math.inf:
        return WaldTest(hypothesis, statistic, count, float(special.chdtrc(count, statistic)))
    rest = freedom - count + 1
    return WaldTest(
        hypothesis, statistic, count, float(special.fdtrc(count, rest, statistic * rest / (count * freedom)))
    )


def linear_test(inference: Inference, kind: str, restrictions: str | Sequence[str]) -> WaldTest:
    """See `Fit.wald_test`."""
    texts = (
        [restrictions]
        if isinstance(restrictions, str) or not np.iterable(restrictions)
        else list(restrictions)
    )
    if not texts or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f'Give restrictions as text, such as "{inference.rows[0]} = 0", or as a list of those.'
        )
    forms = [form for text in texts for form in _equations(text, inference)]
    rows = sorted({k for form in forms for k in form if k is not None})
    slopes = np.array([[form.get(k, 0.0) for k in rows] for form in forms])
    gaps = slopes @ inference.values[rows] + [form.get(None, 0.0) for form in forms]
    return wald_test(inference, kind, ", ".join(texts), rows, slopes, gaps)
