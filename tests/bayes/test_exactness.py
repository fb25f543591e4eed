import itertools

import pytest

from spatialjax.bayes.sampler import MOVES as EVERY_MOVE
from tests.bayes.cases import FORMS, compare_with_enumeration

PLAIN = {"temperatures": 1, "anneal": False, "moves": "shuffle", "rho_step": "griddy"}
QUICK = {
    "lag": ("sparse", 3, {"intercept": "both", "temperatures": 3, "moves": EVERY_MOVE}),
    "durbin": ("product", 4, {"form": "durbin", "symmetric": True, "intercept": "unit", "temperatures": 1}),
    "error": ("matrix", 3, {"form": "error", "intercept": "both", "temperatures": 3}),
    "durbin_error": ("gap", 3, {"form": "durbin_error", "normalize": "none", "temperatures": 2}),
    "plain": ("scalar", 3, {"intercept": "time", "identify": True} | PLAIN),
    "corrected": ("scalar", 3, {"intercept": "both", "correction": True, "temperatures": 3}),
}
SPECIAL = {
    "four directed units": ("sparse", 4, {"intercept": "both", "temperatures": 4}),
    "no regressors": ("scalar", 3, {"regressors": 0, "intercept": "none", "temperatures": 3}),
    "default priors": ("sparse", 3, {"slope_mean": 0, "slope_variance": 100, "effect_variance": 100}),
    "negative rho": ("weights", 3, {"rho_range": (-1, 0.8), "rho_prior": (2, 3), "temperatures": 3}),
    "negative rho in errors": ("scalar", 3, {"form": "error", "rho_range": (-1, 1), "intercept": "time"}),
    "one neighbour": ("one", 4, {"temperatures": 1}),
    "one partner": ("one", 4, {"symmetric": True, "temperatures": 1}),
    "gap": ("gap", 4, {"temperatures": 1}),
    "plain": ("sparse", 3, {"intercept": "both"} | PLAIN),
    "plain and binary": ("scalar", 4, {"normalize": "none", "symmetric": True} | PLAIN),
    "tempered without collapsing": (
        "scalar",
        3,
        {"intercept": "both", "moves": "exchange", "temperatures": 3},
    ),
    "identified": ("sparse", 3, {"identify": True, "temperatures": 3, "moves": EVERY_MOVE}),
    "identified and symmetric": ("scalar", 4, {"identify": True, "symmetric": True, "temperatures": 3}),
    "identified and binary": ("scalar", 3, {"identify": True, "normalize": "none", "temperatures": 3}),
}
for name, (prior, size, options) in {
    "time effects": ("sparse", 3, {"form": "durbin", "intercept": "time", "temperatures": 3}),
    "unit effects": ("scalar", 4, {"intercept": "unit", "symmetric": True, "temperatures": 1}),
    "binary": ("scalar", 3, {"intercept": "both", "normalize": "none", "temperatures": 3}),
    "plain": ("sparse", 3, {"intercept": "both"} | PLAIN),
    "griddy": ("scalar", 3, {"intercept": "time", "rho_step": "griddy", "temperatures": 1}),
    "diffuse": ("sparse", 3, {"intercept": "both", "slope_variance": 100, "effect_variance": 100}),
}.items():
    SPECIAL[f"corrected, {name}"] = (prior, size, options | {"correction": True})
for name, symmetric in itertools.product(FORMS, (False, True)):
    binary = {"normalize": "none", "symmetric": symmetric, "temperatures": 3, "moves": EVERY_MOVE}
    SPECIAL[f"binary {name}{', symmetric' * symmetric}"] = ("scalar", 3 + symmetric, FORMS[name] | binary)

PRIORS = ("scalar", "matrix", "sparse", "weights", "product")
INTERCEPTS = itertools.cycle(("both", "common", "unit", "time", "both", "none", "unit"))
GRID = {
    f"{form}-{prior}-{'symmetric' if symmetric else 'directed'}-{temperatures}": (
        prior,
        3 + symmetric,
        FORMS[form] | {"symmetric": symmetric, "temperatures": temperatures, "intercept": next(INTERCEPTS)},
    )
    for form, prior, symmetric, temperatures in itertools.product(FORMS, PRIORS, (False, True), (1, 3))
}


@pytest.mark.parametrize(
    "case",
    [
        "lag",
        "durbin",
        "error",
        "corrected",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("durbin_error", "plain")),
    ],
)
def test_the_sampler_matches_enumeration(case):
    prior, size, options = QUICK[case]
    # Under the prior with a gap, a rare row lasts long. Too few visits to it would understate its standard
    # error.
    compare_with_enumeration(prior, size, 8000 if prior == "gap" else 2000, **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", SPECIAL | GRID)
def test_every_form_and_prior_matches_enumeration(case):
    prior, size, options = (SPECIAL | GRID)[case]
    z, error = compare_with_enumeration(prior, size, 5000, **options)
    print(f"largest z {z:.2f}, largest error of a probability {error:.4f}")
