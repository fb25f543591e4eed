"""State-space models in dense NumPy, sharing no code with the package."""

import numpy as np
from scipy import linalg, stats


def joint_conditioning(mean, first, step, designs, noise, y, transition=None):
    """Filter and smooth a linear model by conditioning the joint normal law of all states, with no recursion.

    Gives the filtered means and covariances, the smoothed ones, and the log-likelihood.
    """
    dates, size = len(y), len(mean)
    transition = np.eye(size) if transition is None else transition
    powers = [np.linalg.matrix_power(transition, k) for k in range(dates + 1)]
    loadings = np.block(
        [[powers[t - s] if s <= t else 0 * transition for s in range(dates + 1)] for t in range(1, dates + 1)]
    )
    centre, states = (
        loadings[:, :size] @ mean,
        loadings @ linalg.block_diag(first, *[step] * dates) @ loadings.T,
    )
    design, values = linalg.block_diag(*designs), y.ravel()
    spread = design @ states @ design.T + np.kron(np.eye(dates), noise)

    def given(last):
        seen = ~np.isnan(values) & (np.arange(y.size) < (last + 1) * y.shape[1])
        gain = np.linalg.solve(spread[np.ix_(seen, seen)], (design @ states)[seen]).T
        covariance = (states - gain @ (design @ states)[seen]).reshape(dates, size, dates, size)
        return (centre + gain @ (values - design @ centre)[seen]).reshape(dates, size), np.einsum(
            "titj->tij", covariance
        )

    filtered = [[part[t] for part in given(t)] for t in range(dates)]
    seen = ~np.isnan(values)
    loglik = stats.multivariate_normal((design @ centre)[seen], spread[np.ix_(seen, seen)]).logpdf(
        values[seen]
    )
    return *map(np.array, zip(*filtered, strict=True)), *given(dates - 1), loglik


def link_matrices(size, allowed=None, symmetric=False):
    """The matrix that each state multiplies."""
    found = []
    for i, j in np.ndindex(size, size):
        if i != j and (allowed is None or allowed[i, j]) and (i < j or not symmetric):
            one = np.zeros((size, size))
            one[i, j] = 1
            found.append(one + one.T * symmetric)
    return np.array(found)


def regression_mean(state, matrices, order, y, lagged=None):
    w = np.tensordot(state[: len(matrices)], matrices, 1)
    total = sum(np.linalg.matrix_power(w, k) for k in range(1, order + 1))
    return (total - np.diag(np.diag(total))) @ y + (0 if lagged is None else state[len(matrices) :] * lagged)


def sar_moments(state, matrices, noise, lagged=None):
    multiplier = np.linalg.inv(np.eye(len(noise)) - np.tensordot(state[: len(matrices)], matrices, 1))
    mean = np.zeros(len(noise)) if lagged is None else state[len(matrices) :] * lagged
    return mean, multiplier @ noise @ multiplier.T


def sar_density(state, matrices, noise, y, lagged=None):
    (mean, covariance), seen = sar_moments(state, matrices, noise, lagged), ~np.isnan(y)
    return (
        stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(y[seen])
        if seen.any()
        else 0.0
    )


def derivatives(function, state):
    """By complex steps, with the state's axis first."""
    return np.array([np.imag(function(state + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(state))])


def extended_filter(mean, first, step, function, noise, y):
    """`function(state, t)` is the mean of y[t]."""
    covariance, means, loglik = first, [], 0.0
    for t, values in enumerate(y):
        covariance, seen = covariance + step, ~np.isnan(values)
        if seen.any():
            slope = derivatives(lambda state, t=t: function(state, t), mean).T[seen]
            spread, error = (
                slope @ covariance @ slope.T + noise[np.ix_(seen, seen)],
                (values - function(mean, t))[seen],
            )
            loglik += stats.multivariate_normal(cov=spread).logpdf(error)
            gain = covariance @ slope.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ error, covariance - gain @ slope @ covariance
        means.append(mean)
    return np.array(means), covariance, loglik


def scoring_filter(mean, first, step, moments, y, rounds):
    """Fisher scoring towards each date's mode. `moments(state, t)` is the mean and covariance of y[t]."""
    covariance, means, loglik = first, [], 0.0
    for t, values in enumerate(y):
        covariance, seen = covariance + step, ~np.isnan(values)

        def law(state, t=t, seen=seen):
            centre, spread = moments(state, t)
            return centre[seen], spread[np.ix_(seen, seen)]

        if seen.any():
            prior, point = np.linalg.inv(covariance), mean
            for _ in range(rounds):
                centre, spread = law(point)
                precision = np.linalg.inv(spread)
                error = precision @ (values[seen] - centre)
                d_mean, d_spread = (derivatives(lambda state, k=k: law(state)[k], point) for k in (0, 1))
                score = (
                    d_mean @ error + np.einsum("kij,ij->k", d_spread, np.outer(error, error) - precision) / 2
                )
                scaled = precision @ d_spread
                covariance = np.linalg.inv(
                    prior + d_mean @ precision @ d_mean.T + np.einsum("aij,bji->ab", scaled, scaled) / 2
                )
                point = point + covariance @ (score - prior @ (point - mean))
            loglik += stats.multivariate_normal(*law(point)).logpdf(values[seen])
            loglik += (np.linalg.slogdet(prior @ covariance)[1] - (point - mean) @ prior @ (point - mean)) / 2
            mean = point
        means.append(mean)
    return np.array(means), covariance, loglik


def grid_filter(grid, mean, first_sd, step_sd, log_densities):
    """A scalar random walk on a fine grid.

    `log_densities` is dates by nodes. Gives means, sds and the likelihood.
    """
    width = grid[1] - grid[0]
    weights, moves = (
        stats.norm.pdf(grid, mean, first_sd) * width,
        stats.norm.pdf(grid[:, None], grid, step_sd) * width,
    )
    means, sds, loglik = [], [], 0.0
    for row in log_densities:
        weights = moves @ weights * np.exp(row)
        loglik += np.log(weights.sum())
        weights /= weights.sum()
        means.append(weights @ grid)
        sds.append(np.sqrt(weights @ (grid - means[-1]) ** 2))
    return np.array(means), np.array(sds), loglik
