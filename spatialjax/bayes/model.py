"""`BayesianWeights`: options, and the way from a panel to a posterior."""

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
from spatialjax.core.arrays import is_traced, key_or_seed, numbers, require_float64
from spatialjax.core.checks import choose, flag, whole_number
from spatialjax.core.errors import InputError
from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights

if TYPE_CHECKING:
    from spatialjax.bayes.kernel import WeightsKernel

_DRAWS = 1000


class BayesianWeights(eqx.Module):
    """The model of Krisztin and Piribauer (2022), whose W is estimated with the other parameters.

    W is binary before its rows are standardised.

    Args:
        prior: `Bernoulli`, `BetaBinomial`, `NeighbourCount` or their product; or `Weights`, for a known W.
            The default makes every number of neighbours equally likely.
        form: "lag", "durbin", "error", "durbin_error", or "slx" for lagged regressors only.
        symmetric: Whether each link holds in both directions.
        normalize: "row" or "none". Without standardising, only stable pairs of W and rho have prior mass.
        intercept: "common", "unit", "time", "both" or "none".
        correction: Whether to remove the bias in rho that effects cause in the lag and Durbin forms. Time
            effects are then outside the spatial filter, and unit effects take one date's determinant.
        time_lag: r, for W y[t - r] in place of W y[t]. The first r dates then serve only as lags.
        lagged: The regressors that also enter as spatial lags. The default is all, less those common to all
            units if the rows of W are standardised.
        identify: Whether to reject draws that break the identification conditions of the paper's section 2.
        slope_mean: The normal prior's mean: a number, a list over beta and then theta, or a mapping by name.
        slope_variance: Its variance, given in the same way.
        effect_variance: The variance of the normal prior of the intercept and of each effect.
        sigma2_prior: Shape and rate of the inverse gamma prior.
        rho_prior: The two shapes of the beta prior.
        rho_range: The interval to which that prior is stretched.
        temperatures: The number of replicas, where 1 turns tempering off. By default 12, and 1 if W is
            known or there are more than 100 units.
        hottest: The lowest inverse temperature. By default 5 / T, and 0.5 at most.
        anneal: Whether the warm-up begins at the hottest temperature.
        sweeps: Passes over the links in one iteration. By default 2 with tempering and 1 without.
        moves: Any of "collapse", "exchange", "swap", "resize", "overrelax", "reverse" and "shuffle".
        rho_step: "slice" or "griddy".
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
        moves: Sequence[str] | str = ("collapse", "exchange", "swap", "resize", "overrelax"),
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
        """The sampler of the paper: single flips and griddy Gibbs, with nothing to help it between modes.

        The arguments are those of the class.
        """
        sampler: dict[str, Any] = {
            "temperatures": 1,
            "anneal": False,
            "moves": ("shuffle",),
            "rho_step": "griddy",
        }
        return cls(prior, **(sampler | model))

    def prepare(self, panel: Panel) -> Sampler:
        """Match labels, check the data and bind the priors. y and X may be traced."""
        return binding.bind(self, panel)

    def kernel(self, panel: Panel, *, graphs: bool = False) -> "WeightsKernel":
        """The sampler as a numpyro `MCMCKernel`. With `graphs`, each draw holds its `links`."""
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
        """Draw from the posterior, and warn if the chains disagree.

        After the warm-up, Ctrl-C ends the run and returns the draws so far.

        Args:
            panel: The data, without missing values.
            key: A JAX key or a whole number.
            chains: Independent chains, which share the machine's cores.
            warmup: Iterations that anneal and tune the ladder, and are then dropped.
            draws: Draws kept for each chain. By default 1000, whose spacing doubles until the chains agree
                well or a limit on the work is reached.
            thin: Iterations from one kept draw to the next.
            graphs: Whether to keep each draw's links, which takes chains * draws * N * N bytes.
            progress: Whether to show a progress bar. By default, only in a terminal or notebook.
            max_seconds: A time limit, of which the warm-up takes at most half. How far a run gets by then
                depends on the machine.

        Returns:
            The draws, the probabilities of the links, and the checks of convergence.

        Examples:
            >>> panel = sj.Panel.from_arrays(np.random.default_rng(0).normal(size=(20, 3)))
            >>> sj.BayesianWeights(temperatures=1).sample(panel, draws=200).inclusion.shape
            (3, 3)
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
