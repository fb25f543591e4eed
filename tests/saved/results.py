"""One small result of each kind, and what a user goes on to do with it.

`python -m tests.saved.results` writes the files of the current format, which must never change once they
are released. It leaves those that exist alone.
"""

import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import spatialjax as sj
from spatialjax.io.saving.schema import VERSION

FOLDER = Path(__file__).parent
# Labels that a spreadsheet, HTML, LaTeX and matplotlib would each take for something else.
UNITS = ["=1+1", "<b>&", "$\\x^", "01001"]
DATES = 60


def density(p, y, x):
    return jax.scipy.stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["sigma2"])).sum()


def own_model(log_density=density):
    def sampler(p, key, x):
        return p["mean"] + jnp.sqrt(p["sigma2"]) * jax.random.normal(key, x.shape[:1])

    return sj.ScoreModel(
        log_density, {"mean": sj.Real(0.0), "sigma2": sj.Positive(1.0)}, "sigma2", sampler=sampler
    )


def panel(later=False):
    rng = np.random.default_rng(0)
    y = (rng.normal(size=(DATES + 5, 4)) + rng.normal(size=(DATES + 5, 1))) * np.exp(
        np.sin(np.arange(DATES + 5) / 6)
    )[:, None]
    whole = sj.Panel.from_arrays(y, units=UNITS, times=pd.period_range("2001Q1", periods=DATES + 5, freq="Q"))
    return whole[DATES:] if later else whole[:DATES]


def made():
    data, rng = panel(), np.random.default_rng(1)
    weights = sj.Weights(rng.random((4, 4)) * (1 - np.eye(4)), units=UNITS)
    distances = sj.Distances.from_coordinates(rng.random((4, 2)), units=UNITS)
    score, static = (sj.SpatialScore(weights, dynamic=dynamic) for dynamic in ("rho", ()))
    fit, dcc = score.fit(data), sj.SpatialDCC(distances, marginals="garch").fit(data, covariance="hessian")
    constant = sj.SpatialDCC(dynamics="constant", marginals="constant").fit(data)
    network = sj.DynamicNetwork(method=sj.Kalman(), mask=weights)
    held = {"initial_mean": 0.1, "initial_sd": 0.1, "state_sd": 0.01, "sigma2": 1.0}
    prior = sj.Bernoulli(0.4) * sj.NeighbourCount(maximum=2)
    effects = sj.SpatialScore(weights, "durbin", (), intercept="unit", correction=True)
    effects = effects.fit(data.with_lags(1), covariance="unit")
    driven = data.with_regressors({"rate": pd.Series(np.cos(np.arange(DATES)), data.times)})
    mixture = sj.Mixture({"<b>&": weights, "near": sj.Weights.inverse_distance(distances)})
    extended = sj.SpatialScore(mixture, error_weights=weights, drivers={"rho": "rate"}, orders=(1, 2))
    late = sj.Panel.from_wide(data.to_frame().mask(np.eye(DATES, 4, dtype=bool)))
    marginals = sj.GJRGarch(False, mean="ar", missing="marginalize")
    pairs = sj.SpatialDCC(marginals=marginals.fit(late), asymmetric=True, likelihood="composite").fit(late)
    shared = sj.DynamicNetwork(method=sj.Laplace(covariance="shared"), errors="t", marginals=marginals).fit(
        late
    )
    return {
        "pairs": pairs,
        "value_at_risk": pairs.value_at_risk(level=0.9),
        "covariance_evaluation": constant.model.evaluate(data, DATES - 3),
        "shared": shared,
        "connectedness": shared.connectedness(),
        "spatial": fit,
        "extended": extended.fit(driven, starts=1),
        "own": own_model().fit(data),
        "decay": sj.DistanceDecay(distances, method="direct", scaling="unit").fit(data, starts=1),
        "latent": sj.LatentSpatial(weights, nodes=40).fit(data, starts=1),
        "posterior": sj.BayesianWeights(prior, temperatures=2).sample(data, chains=2, warmup=20, draws=20),
        "network": network.fit(data),
        "particles": sj.DynamicNetwork(method=sj.VSMC(100, steps=3)).fit(data, fixed=held),
        "garch": dcc.marginals,
        "dcc": dcc,
        "panel": effects,
        "wald": effects.wald_test("rho = 0"),
        "forecast": fit.forecast(2, draws=20),
        "bands": fit.bands("rho", draws=20),
        "evaluation": score.evaluate(data, DATES - 3),
        "constancy": fit.test_constancy(replications=19),
        "comparison": sj.compare(moving=fit, static=static.fit(data)),
        "covariances": dcc.forecast(1),
        "variances": dcc.marginals.forecast(2),
        "spatial_test": dcc.test_spatial(),
        "portfolios": sj.compare_portfolios(moving=dcc, constant=constant),
        "forecast_comparison": sj.compare_with_var(data, network, windows=20, training=30, replications=50),
    }


def printed(result):
    return str(result.summary()) if hasattr(result, "summary") else repr(result)


def appended(fit):
    return fit.append(panel(later=True)).log_scores


CONTINUED = {
    "spatial": lambda fit: fit.append(panel(later=True)).forecast(2, draws=50).y.to_frame(),
    "own": lambda fit: fit.forecast(2, draws=50).y.to_frame(),
    "panel": lambda fit: fit.table("two-way")["std_error"],
    "extended": lambda fit: fit.residuals(),
    "pairs": lambda fit: fit.append(panel(later=True)).forecast(1).covariances,
    "shared": appended,
    "decay": appended,
    "latent": lambda fit: fit.bands().to_frame(),
    "posterior": lambda posterior: posterior.extend(3).draws["rho"],
    "network": appended,
    "garch": lambda fit: fit.append(panel(later=True)).forecast(2).variances,
    "dcc": lambda fit: np.append(
        fit.append(panel(later=True)).forecast(1).covariances, fit.covariance("sandwich")
    ),
}


if __name__ == "__main__":
    warnings.simplefilter("ignore", sj.SpatialJaxWarning)
    (folder := FOLDER / f"results-{VERSION}").mkdir(exist_ok=True)
    for name, result in made().items():
        if not (path := folder / f"{name}.sjx").exists():
            result.save(path)
            later = np.ravel(CONTINUED[name](result)).tolist() if name in CONTINUED else None
            path.with_suffix(".json").write_text(
                json.dumps({"printed": printed(result), "continued": later}, indent=1) + "\n"
            )
