"""The format of saved results: the kinds of object that a file may hold, and the fields of each.

These names belong to the format. They do not follow the names of classes or attributes, to which
`spatialjax.saved` maps them. A change here needs a new `VERSION` and a step in `migrations.py`.
"""

VERSION = 3

_FIT = (
    "model panel title details remarks status loglik nparams inference covariance_kind paths log_scores notes"
)
_SCORE_FIT = f"{_FIT} states state contraction request"
_SCORE_MODEL = "dynamic scaling missing fitted_to recursion penalty"
_PANEL_MODEL = f"{_SCORE_MODEL} options form lagged lags_common"
_SPATIAL_MODEL = f"{_PANEL_MODEL} weights varying radius rho_range mixture error_weights dependence"

_FIELDS = {
    # Data
    "panel": "y X axes",
    "axes": "times units names common",
    "weights": "normalize effective units matrices sequence label_columns",
    "sparse matrix": "rows columns values size",
    "distances": "units matrix label_columns",
    "mixture": "parts",
    "labelled matrix": "values units what label_columns",
    # Common to the families
    "status": "code loglik gradient curvature on_bound evaluations std_errors",
    "layout": "shapes",
    "inference": (
        "layout rows values flags jacobian hessian scores constraints corrected derived link information "
        "clusters concentrated"
    ),
    "clusters": "unit cell units by_date",
    "concentrated estimates": "name influence covariance",
    "Wald test": "hypothesis statistic df p_value",
    "link scale": "point slopes limits persistences",
    "derived row": "name value gradient after",
    "search request": "fixed start bounds starts max_iterations",
    "bands": "estimate lower upper level name single_date",
    "forecast": "origin y paths samples history",
    "evaluation": "horizon scores means outcomes fits",
    "comparison": "fits",
    # Score-driven models
    "score model": f"{_SCORE_MODEL} spec weights",
    "recursion": "orders drivers per_entry random_walk",
    "spatial score model": _SPATIAL_MODEL,
    "latent model": f"{_SPATIAL_MODEL} nodes span",
    "distance-decay model": f"{_PANEL_MODEL} distances kernel method gamma_range natural_range",
    "decay": "decay normalize identity",
    "regression options": "errors intercept variance correction",
    "score fit": _SCORE_FIT,
    "spatial fit": _SCORE_FIT,
    "decay fit": _SCORE_FIT,
    "latent fit": f"{_FIT} states state",
    "constancy test": "name statistic statistics uncertified",
    # Networks
    "network model": (
        "observation order method structure own_lags standardize variance smooth errors intercept "
        "mean_reverting volatility fitted_marginals"
    ),
    "network structure": "symmetric mask basis correlation",
    "Kalman": "",
    "extended Kalman": "",
    "ensemble Kalman": "size",
    "Laplace": "iterations shared",
    "particle filter": "size resample",
    "VSMC": "size resample particles islands schedule proposal elbo",
    "proposal": "first_offset first_log_scale offsets log_scale",
    "schedule": "steps rate optimizer progress",
    "network fit": f"{_FIT} arrays elbo key marginals",
    "connectedness": "to_others from_others caution",
    "forecast comparison": "table losses fits",
    # Bayesian estimation of W
    "Bayesian model": (
        "prior form symmetric normalize intercept time_lag lagged identify slope_mean slope_variance "
        "effect_variance sigma2_prior rho_prior rho_range temperatures hottest anneal sweeps moves rho_step "
        "correction lags_common"
    ),
    "Bernoulli prior": "units probability",
    "beta-binomial prior": "expected",
    "neighbour-count prior": "minimum maximum weights",
    "product prior": "factors",
    "posterior": "model panel chains draws thin graphs",
    "chain": "replicas ladder iteration warmup tally key",
    "replica": "weights rho sigma2 slopes mu tau",
    "ladder": "logs rejected rounds heading trips",
    "tally": "iterations links weights counts",
    # Volatilities and correlations
    "GARCH model": "volatility",
    "volatility model": "variance has_mean student_t lags gaps regressors",
    "GARCH fit": f"{_FIT} volatility backcast codes log_densities next_variances",
    "variance forecast": "origin variances",
    "DCC model": (
        "distances bandwidth window volatility dynamics target errors repair asymmetric likelihood missing "
        "fitted_marginals"
    ),
    "DCC fit": f"{_FIT} marginals window request target distances kernel bandwidth long_run",
    "covariance evaluation": "horizon scores means outcomes fits",
    "value at risk": "level path in_sample tomorrow",
    "covariance forecast": "origin covariances correlations variances",
    "spatial test": "statistic statistics inflation",
    "portfolio comparison": "volatilities spans",
}
FIELDS = {kind: tuple(names.split()) for kind, names in _FIELDS.items()}
