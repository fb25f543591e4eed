"""`BayesianWeights`, the model whose weight matrix is estimated by Markov chain Monte Carlo."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax

from spatialjax.bayes import binding, options, running
from spatialjax.bayes.effects import INTERCEPTS
from spatialjax.bayes.links.priors import BetaBinomial, LinkPrior
from spatialjax.bayes.posterior import Posterior
from spatialjax.bayes.rho import STEPS
from spatialjax.bayes.sampler import MOVES, Sampler
from spatialjax.core import printing
from spatialjax.core.arrays import is_traced, key_or_seed, numbers, require_float64
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights

if TYPE_CHECKING:
    from spatialjax.bayes.kernel import WeightsKernel

_DRAWS = 1000


class BayesianWeights(eqx.Module):
    """A spatial panel model in which W is unknown, and is estimated with the other parameters.

    Each ordered pair of units is linked or not, and W is the matrix of links with its rows standardised.
    Entry (i, j) is about j as a neighbour of i, so that j affects i. The default form is:

        y[t] = rho W y[t] + X[t] beta + mu + tau[t] + e[t],    e[t] ~ N(0, sigma2 I)
        W[i, j] = links[i, j] / max(1, sum of links[i, :])

    `intercept` chooses among the unit effects mu and the time effects tau. The Durbin forms add W X[t] theta.
    The error forms drop rho W y[t], and replace e[t] by u[t] = rho W u[t] + e[t]. `sample` gives the
    posterior probability of each link. The arguments from `temperatures` to `rho_step` tune the sampler, and
    do not change the posterior.

    Args:
        prior: The prior on the links: `Bernoulli`, `BetaBinomial`, `NeighbourCount` or a product of them. The
            default makes every number of neighbours equally likely. Pass `Weights` if W is known.
        form: "lag", "durbin", "error", "durbin_error", or "slx" for spatially lagged regressors only.
        symmetric: Whether every link runs in both directions.
        normalize: "row" standardises the rows of W. "none" leaves W binary, and restricts the prior to the
            pairs of W and rho that are stable.
        intercept: "common", "unit", "time", "both" or "none".
        time_lag: A number r of dates, to use W y[t-r] in place of W y[t]. The first r dates then serve only
            as lags.
        lagged: The regressors that also enter as spatial lags. By default all do, except those that are
            common to all units if the rows of W have equal sums.
        identify: Whether to reject draws that break the identification conditions of the paper's section 2.
        slope_mean: The mean of the slopes' normal prior: a number, a list over beta and then theta, or a
            mapping by name.
        slope_variance: The variance of that prior, given in the same way.
        effect_variance: The variance of the normal prior of the intercept and of each effect.
        sigma2_prior: The shape and rate of the inverse gamma prior of sigma2.
        rho_prior: The two shape parameters of the beta prior of rho.
        rho_range: The interval to which that beta distribution is stretched.
        temperatures: The number of replicas in parallel tempering, where 1 turns tempering off. The default
            is 12, or 1 if W is known or there are more than 100 units.
        hottest: The lowest inverse temperature. The default is 5 / T, and at most 0.5.
        anneal: Whether the warm-up begins at the hottest temperature.
        sweeps: The number of passes over the links in one iteration. The default is 2 with tempering and 1
            without.
        moves: The steps to use besides flips of single links: any of "collapse", "exchange", "swap",
            "resize", "overrelax", "lazy", "reverse" and "shuffle". The manual's page on the sampler
            describes them.
        rho_step: "slice" for slice sampling of rho, or "griddy" for griddy Gibbs.
        correction: Whether to remove the bias in rho that effects cause in the lag and Durbin forms. Time
            effects then stand outside the spatial filter, and unit effects lower the power of the determinant
            from T to T - 1.

    Examples:
        Three units form a ring, in which each depends on the next. The sampler finds those links.

        >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
        >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
        >>> panel = sj.Panel.from_arrays(y, x[..., None])
        >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
        >>> post.median_graph.to_numpy().tolist()
        [[0, 1, 0], [0, 0, 1], [1, 0, 0]]

    References:
        Krisztin and Piribauer (2022). The correction follows Lee and Yu (2010).
    """

    prior: Any = eqx.field(static=True)
    form: str
    symmetric: bool
    normalize: str
    intercept: str
    time_lag: int
    lagged: tuple[str, ...] | None
    identify: bool
    slope_mean: Any
    slope_variance: Any
    effect_variance: float
    sigma2_prior: tuple[float, float]
    rho_prior: tuple[float, float]
    rho_range: tuple[float, float]
    temperatures: int | None
    hottest: float | None
    anneal: bool
    sweeps: int | None
    moves: tuple[str, ...]
    rho_step: str
    correction: bool
    lags_common: bool

    def __init__(
        self,
        prior: LinkPrior | Weights | None = None,
        *,
        form: str = "lag",
        symmetric: bool = False,
        normalize: str = "row",
        intercept: str = "common",
        time_lag: int = 0,
        lagged: Sequence[str] | str | None = None,
        identify: bool = False,
        slope_mean: Any = 0.0,
        slope_variance: Any = binding.VARIANCE,
        effect_variance: float = binding.VARIANCE,
        sigma2_prior: tuple[float, float] = binding.SIGMA2_PRIOR,
        rho_prior: tuple[float, float] = (1.01, 1.01),
        rho_range: tuple[float, float] = (0.0, 1.0),
        temperatures: int | None = None,
        hottest: float | None = None,
        anneal: bool = True,
        sweeps: int | None = None,
        moves: Sequence[str] | str = ("collapse", "exchange", "swap", "resize", "overrelax", "lazy"),
        rho_step: str = "slice",
        correction: bool = False,
    ) -> None:
        if not isinstance(prior, LinkPrior | Weights | None):
            given = (
                f"the class {prior.__name__} without (...)"
                if isinstance(prior, type)
                else f"of type {type(prior).__name__}"
            )
            raise InputError(
                f"The prior cannot be {given}. Wrap probabilities in sj.Bernoulli(...) and a known W in "
                "sj.Weights(...), or use sj.BetaBinomial(expected=...)."
            )
        self.prior = BetaBinomial() if prior is None else prior
        self.form = choose("form", form, binding.FORMS)
        self.symmetric = flag("symmetric", symmetric)
        self.normalize = choose("normalize", normalize, ("row", "none"))
        self.intercept = choose("intercept", intercept, INTERCEPTS)
        self.time_lag = whole_number("time_lag", time_lag, 0)
        self.lagged = None if lagged is None else options.names("regressor", lagged)
        self.identify = flag("identify", identify)
        self.slope_mean = options.slope_prior("slope_mean", slope_mean, positive=False)
        self.slope_variance = options.slope_prior("slope_variance", slope_variance, positive=True)
        self.effect_variance = numbers("effect_variance", effect_variance, ())
        self.sigma2_prior = numbers("sigma2_prior", sigma2_prior, (2,))
        self.rho_prior = numbers("rho_prior", rho_prior, (2,))
        self.rho_range = numbers("rho_range", rho_range, (2,), positive=False)
        self.temperatures = None if temperatures is None else whole_number("temperatures", temperatures, 1)
        self.hottest = None if hottest is None else numbers("hottest", hottest, ())
        self.anneal = flag("anneal", anneal)
        self.sweeps = None if sweeps is None else whole_number("sweeps", sweeps, 1)
        self.moves = options.names("move", moves, MOVES)
        self.rho_step = choose("rho_step", rho_step, STEPS)
        self.correction = flag("correction", correction)
        self.lags_common = (
            not prior._has_equal_row_sums if isinstance(prior, Weights) else normalize == "none"
        )

    def __repr__(self) -> str:
        return printing.call(self)

    def __check_init__(self) -> None:
        known = isinstance(self.prior, Weights)
        if known and (self.symmetric or self.identify or self.normalize != "row"):
            raise InputError(
                "Known Weights are used as they are. Drop `symmetric`, `identify` and `normalize`."
            )
        if self.symmetric and isinstance(self.prior, LinkPrior):
            self.prior.refuse_asymmetry()
        low, high = self.rho_range
        if low >= high or (not known and (low < -1 or high > 1)):
            raise InputError(f"rho_range must be an increasing pair within [-1, 1], not {self.rho_range}.")
        if low < 0 and (self.identify or self.normalize == "none"):
            option = "identify=True" if self.identify else 'normalize="none"'
            raise InputError(f"{option} needs a positive rho. Let rho_range start at 0 or above.")
        if self.time_lag and self.form not in ("lag", "durbin"):
            raise InputError(
                f'The form "{self.form}" has no W y for time_lag to delay. Use "lag" or "durbin".'
            )
        if self.lagged is not None and self.form in ("lag", "error"):
            raise InputError(
                f'The form "{self.form}" lags no regressors. Use "durbin", "durbin_error" or "slx".'
            )
        if self.hottest is not None and self.hottest >= 1:
            raise InputError(f"hottest is an inverse temperature between 0 and 1, not {self.hottest:g}.")

    @classmethod
    def plain(cls, prior: LinkPrior | Weights | None = None, **model: Any) -> "BayesianWeights":
        """Build the model with the paper's own sampler, for comparison.

        That sampler flips one link at a time and draws rho by griddy Gibbs. It has no tempering or annealing,
        so it can stay in one mode of the posterior.

        Args:
            prior: The prior on the links, as for the class.
            **model: Any other arguments of the class.

        Returns:
            A `BayesianWeights`.

        Examples:
            >>> model = sj.BayesianWeights.plain(sj.Bernoulli(0.5), intercept="both")
            >>> model.temperatures, model.rho_step
            (1, 'griddy')
        """
        sampler: dict[str, Any] = {
            "temperatures": 1,
            "anneal": False,
            "moves": ("shuffle",),
            "rho_step": "griddy",
        }
        return cls(prior, **(sampler | model))

    def prepare(self, panel: Panel) -> Sampler:
        """Match the labels, check the data and choose the defaults that depend on the panel's size.

        `sample` and `kernel` call this themselves.

        Args:
            panel: The data, without missing values. y and X may be traced by JAX.

        Returns:
            A `Sampler`, which holds the data, the priors and the sampler's settings as arrays.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> sj.BayesianWeights().prepare(panel).temperatures
            12
        """
        return binding.bind(self, panel)

    def kernel(self, panel: Panel, *, graphs: bool = False) -> "WeightsKernel":
        """Give the sampler as a kernel for `numpyro.infer.MCMC`. It needs float64.

        Args:
            panel: The data, without missing values. y may be traced by JAX.
            graphs: Whether each draw also holds its `links`.

        Returns:
            A numpyro `MCMCKernel`. Its state has the current draw by name in `z`, and the probabilities of
            the links in `inclusion`, (N, N) or (chain, N, N).

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from numpyro.infer import MCMC
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> mcmc = MCMC(sj.BayesianWeights().kernel(panel), num_warmup=300, num_samples=500)
            >>> mcmc.sampler.sample_field
            'z'
            >>> mcmc.run(jax.random.key(0))  # doctest: +SKIP
        """
        from spatialjax.bayes.kernel import WeightsKernel

        require_float64()
        return WeightsKernel(self.prepare(panel), flag("graphs", graphs))

    def sample(
        self,
        panel: Panel,
        key: Any = 0,
        *,
        chains: int = 4,
        warmup: int = 1000,
        draws: int | None = None,
        thin: int = 1,
        graphs: bool = False,
        progress: bool | None = None,
        max_seconds: float | None = None,
    ) -> Posterior:
        """Draw from the posterior, and warn if the chains have not converged.

        After the warm-up, Ctrl-C ends the run and returns the draws so far.

        Args:
            panel: The data, without missing values.
            key: A JAX key, or a whole number as its seed.
            chains: The number of independent chains, which share the machine's cores.
            warmup: The number of iterations that anneal the chains and tune the temperatures. They are
                discarded.
            draws: The number of draws to keep from each chain. By default 1000 are kept, and the run and its
                thinning double until the chains agree well or a limit on the work is reached.
            thin: The number of iterations from one kept draw to the next.
            graphs: Whether to keep each draw's links, which takes chains * draws * N * N bytes.
            progress: Whether to show a progress bar. By default it shows only in a terminal or a notebook.
            max_seconds: A time limit. The warm-up is shortened if it is projected to take more than half of
                it. How far a run gets in that time depends on the machine.

        Returns:
            A `Posterior`, with the draws, the probabilities of the links and the convergence diagnostics.

        Examples:
            >>> x, e = np.random.default_rng(0).normal(size=(2, 50, 3))
            >>> y = (x + 0.3 * e) @ np.linalg.inv(np.eye(3) - 0.5 * np.eye(3)[[1, 2, 0]]).T
            >>> panel = sj.Panel.from_arrays(y, x[..., None])
            >>> post = sj.BayesianWeights(temperatures=2).sample(panel, draws=200)
            >>> post.draws["rho"].shape, post.inclusion.shape
            ((4, 200), (3, 3))
        """
        limit = running.Limit(max_seconds)
        chains, warmup = whole_number("chains", chains, 1), whole_number("warmup", warmup, 0)
        kept = _DRAWS if draws is None else whole_number("draws", draws, 1)
        thin = whole_number("thin", thin, 1)
        if is_traced(panel, key):
            raise InputError("`sample` cannot run under jit or vmap. Use `kernel(panel)` there.")
        with jax.enable_x64(True):
            key = key_or_seed(key)
            if key.ndim:
                raise InputError("Give one key, not a batch. Each chain derives its own from it.")
            sampler = self.prepare(panel)
        run = running.warm_up(sampler, key, chains, warmup, thin, flag("graphs", graphs), progress, limit)
        binding.refuse_unidentified(run.chains if self.identify else ())
        posterior = Posterior(self, panel, running.extend(run, kept, progress, limit=limit))
        most = binding.most_spacing(sampler)
        while (
            draws is None
            and 2 * posterior.run.thin <= most
            and not posterior._finished
            and not limit.has_passed()
        ):
            run = posterior.run.halved()
            label = f"Doubling the run ({run.thin}x of at most {most}x)"
            posterior = Posterior(self, panel, running.extend(run, kept // 2, progress, label, limit))
        limit.announce(posterior.run)
        return posterior._announce()
