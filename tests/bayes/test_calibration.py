"""Simulation-based calibration (Talts et al., 2018): under the prior, the truth has a uniform rank."""

import jax
import numpy as np
import pytest
from scipy import stats

import spatialjax as sj
from tests.enumeration import standardised

SIZE, DATES, KEPT, SPACING, STUDIES = 7, 6, 19, 15, 1000


def draw_from_the_prior(rng, form, symmetric):
    """Everything but the panel comes from NumPy, in the parameterisation that the docs state."""
    chances = np.full((SIZE, 1), 0.3) if symmetric else rng.beta(1, (SIZE - 1 - 2) / 2, (SIZE, 1))
    links = (rng.random((SIZE, SIZE)) < chances) & ~np.eye(SIZE, dtype=bool)
    links = np.triu(links) | np.triu(links).T if symmetric else links
    W, X = standardised(links), rng.normal(size=(DATES, SIZE))
    rho, sigma2, beta, theta = rng.beta(2, 2), 1 / rng.gamma(3, 1 / 2), rng.normal(), rng.normal()
    mu, tau = rng.normal(size=SIZE), rng.normal(size=(DATES, 1))
    mean = beta * X + mu + tau + ("durbin" in form) * theta * X @ W.T
    errors, multiplier = np.sqrt(sigma2) * rng.normal(size=X.shape), np.linalg.inv(np.eye(SIZE) - rho * W).T
    y = mean + errors @ multiplier if "error" in form else (mean + errors) @ multiplier
    truth = {"rho": rho, "sigma2": sigma2, "beta": [beta], "theta": [theta], "links": links}
    return y, X[..., None], truth | {"intercept": mu + tau.mean(), "time_effects": tau[:, 0] - tau.mean()}


def statistics(draw, y):
    """The last depends on the data, so that a sampler which returned the prior would fail."""
    found = {name: draw[name] for name in ("rho", "sigma2")}
    found |= {name: np.asarray(draw[name])[..., 0] for name in ("beta", "intercept", "time_effects")}
    links = np.asarray(draw["links"])
    found |= {
        "neighbours": links.sum(axis=(-2, -1)),
        "mutual": (links & links.swapaxes(-2, -1)).sum(axis=(-2, -1)),
    }
    return found | {"fit": (standardised(links) * np.corrcoef(y.T)).sum(axis=(-2, -1))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "symmetric", "temperatures"),
    [("lag", False, 4), ("durbin", True, 4), ("error", False, 1), ("durbin_error", False, 3)],
)
def test_ranks_of_the_truth_are_uniform(form, symmetric, temperatures):
    model = sj.BayesianWeights(
        sj.Bernoulli(0.3) if symmetric else sj.BetaBinomial(2),
        form=form,
        symmetric=symmetric,
        intercept="both",
        slope_variance=1,
        effect_variance=1,
        sigma2_prior=(3, 2),
        rho_prior=(2, 2),
        temperatures=temperatures,
    )

    def run(key, y, X):
        kernel = model.kernel(sj.Panel.from_arrays(y, X), graphs=True)

        def skip(state, _):
            state = jax.lax.fori_loop(0, SPACING, lambda _, state: kernel.sample(state), state)
            return state, state.z

        draws = jax.lax.scan(skip, kernel.init(key, 6 * SPACING), length=KEPT + 6)[1]
        return jax.tree.map(lambda one: one[6:], draws)

    rng = np.random.default_rng(0)
    ys, Xs, truths = zip(*(draw_from_the_prior(rng, form, symmetric) for _ in range(STUDIES)), strict=True)
    keys = jax.random.split(jax.random.key(0), STUDIES)
    draws, ranks = jax.device_get(jax.jit(jax.vmap(run))(keys, np.array(ys), np.array(Xs))), {}
    for k, (y, truth) in enumerate(zip(ys, truths, strict=True)):
        drawn = statistics({name: values[k] for name, values in draws.items()}, y)
        for name, value in statistics(truth, y).items():
            tied = np.isclose(drawn[name], value, rtol=1e-12, atol=0)
            ranks.setdefault(name, []).append(
                ((drawn[name] < value) & ~tied).sum() + rng.integers(tied.sum() + 1)
            )
    chances = {
        name: stats.chisquare(np.bincount(one, minlength=KEPT + 1)).pvalue for name, one in ranks.items()
    }
    print({name: round(float(p), 3) for name, p in chances.items()})
    assert min(chances.values()) > 0.01 / 32
