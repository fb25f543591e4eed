import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS, HMCGibbs
from numpyro.infer.mcmc import MCMCKernel

import spatialjax as sj
from tests.bayes.cases import priors, small_panel, z_scores
from tests.enumeration import exact_posterior

PANEL = small_panel(3)
PRIOR, ROW_PRIOR = priors(3, False)["sparse"]
MODEL = sj.BayesianWeights(PRIOR, intercept="none", sigma2_prior=(2, 1.5), temperatures=2)


@pytest.mark.parametrize("method", ["vectorized", pytest.param("sequential", marks=pytest.mark.slow)])
def test_numpyro_runs_the_kernel_and_gets_the_exact_posterior(method):
    kernel = MODEL.kernel(PANEL, graphs=True)
    assert isinstance(kernel, MCMCKernel)
    mcmc = MCMC(
        kernel, num_warmup=100, num_samples=2000, num_chains=4, chain_method=method, progress_bar=False
    )
    mcmc.run(jax.random.PRNGKey(0))
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    assert_allclose(mcmc.last_state.inclusion, draws["links"].mean(axis=1))
    inclusion, means = exact_posterior(PANEL.y, PANEL.X, MODEL, ROW_PRIOR)
    assert np.abs(z_scores(draws["links"], inclusion)[0]).max() < 5
    assert abs(z_scores(draws["rho"], means[0])[0]) < 5


@pytest.mark.slow
def test_sequential_chains_can_be_rerun_and_continued():
    kernel = sj.BayesianWeights(form="slx", temperatures=1).kernel(PANEL)
    mcmc = MCMC(kernel, num_warmup=10, num_samples=20, num_chains=2, chain_method="sequential")
    mcmc.run(jax.random.key(0))
    first = mcmc.get_samples()["sigma2"]
    mcmc.run(jax.random.key(0))
    assert_array_equal(mcmc.get_samples()["sigma2"], first)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1))
    assert len(set(first.tolist()) | set(mcmc.get_samples()["sigma2"].tolist())) == 80
    assert (mcmc.last_state.chain.tally.iterations == 40).all()


def test_parallel_chains_run_on_separate_devices():
    code = (
        "import jax; jax.config.update('jax_enable_x64', True); import spatialjax as sj;"
        "from numpyro.infer import MCMC; from tests.bayes.cases import small_panel;"
        "kernel = sj.BayesianWeights(sj.Bernoulli(0.5), form='slx', temperatures=1).kernel(small_panel(3));"
        "mcmc = MCMC(kernel, num_warmup=20, num_samples=30, num_chains=2, chain_method='parallel');"
        "mcmc.run(jax.random.key(0)); x = mcmc.get_samples(group_by_chain=True)['sigma2'];"
        "assert mcmc.chain_method == 'parallel' and x.shape == (2, 30) and (x[0] != x[1]).all()"
    )
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | flags, cwd=root)


def test_a_kernel_keeps_nothing_from_one_run_to_the_next():
    kernel = sj.BayesianWeights(form="slx", temperatures=1).kernel(PANEL)

    def run(seed, warmup):
        return kernel.sample(kernel.sample(kernel.init(jax.random.key(seed), warmup)))

    first, other, again = run(0, 1), run(1, 50), run(0, 1)
    assert first.z["sigma2"] == again.z["sigma2"] != other.z["sigma2"]
    assert (again.chain.tally.iterations, other.chain.tally.iterations) == (1, 0)


def test_the_kernel_takes_traced_data_and_lowers_for_cuda():
    def run(key, y):
        kernel = MODEL.kernel(sj.Panel.from_arrays(y, PANEL.X))
        return kernel.sample(kernel.init(key, 5)).z["rho"]

    keys, ys = jax.random.split(jax.random.key(0), 2), jnp.stack([PANEL.y] * 2)
    text = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda"])(keys, ys).mlir_module()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text


def test_the_kernel_refuses_float32_and_arguments_that_it_would_ignore():
    with jax.enable_x64(False), pytest.raises(sj.PrecisionError):
        MODEL.kernel(PANEL)
    with pytest.raises(sj.InputError, match="own data and starting values"):
        MODEL.kernel(PANEL).init(jax.random.key(0), 10, {"rho": 0.5})


@pytest.mark.slow
def test_the_link_step_with_nuts_matches_enumeration():
    step, y, x = sj.LinkStep(PRIOR, PANEL.units), PANEL.y, PANEL.X[..., 0]

    def model():
        W, beta = step.sample("links"), numpyro.sample("beta", dist.Normal(0, 10))
        rho, sigma2 = (
            numpyro.sample("rho", dist.Beta(1.01, 1.01)),
            numpyro.sample("sigma2", dist.InverseGamma(2, 1.5)),
        )
        numpyro.factor("jacobian", len(y) * jnp.linalg.slogdet(jnp.eye(3) - rho * W)[1])
        numpyro.factor(
            "errors", dist.Normal(0, jnp.sqrt(sigma2)).log_prob(y - rho * y @ W.T - beta * x).sum()
        )

    def gibbs(rng_key, gibbs_sites, hmc_sites):
        rho, beta, sigma2 = (hmc_sites[name] for name in ("rho", "beta", "sigma2"))
        terms = {"target": y - beta * x, "source": rho * y, "sigma2": sigma2, "rho": rho}
        return {"links": step.update(rng_key, gibbs_sites["links"], **terms)}

    mcmc = MCMC(HMCGibbs(NUTS(model), gibbs, ["links"]), num_warmup=300, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = {name: np.asarray(one).reshape(4, -1, *one.shape[1:]) for name, one in mcmc.get_samples().items()}
    inclusion, means = exact_posterior(PANEL.y, PANEL.X, MODEL, ROW_PRIOR)
    assert np.abs(z_scores(draws["links"], inclusion)[0]).max() < 5
    assert (
        np.abs(z_scores(np.dstack([draws[name] for name in ("rho", "sigma2", "beta")]), means)[0]).max() < 5
    )
