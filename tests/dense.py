"""A slow, dense NumPy filter on the reduced form of y, which shares no code with the package.

Scores and the derivatives of location and scale come from complex steps, which are exact to rounding.
"""

import numpy as np
from scipy import linalg, stats

STEP = 1e-30
POWERS = {"unit": 0.0, "sqrt": 0.5, "inverse": 1.0}


def log_density(y, m, S, nu):
    law = stats.multivariate_normal(m, S) if nu is None else stats.multivariate_t(m, S, df=nu)
    return law.logpdf(y)


def score_and_information(y, m, S, dm, dS, nu):
    n, inverse = len(y), np.linalg.inv(S)
    z, M = inverse @ (y - m), inverse @ dS
    weight = 1 if nu is None else (nu + n) / (nu + (y - m) @ z)
    score = weight * (dm @ z + z @ dS @ z / 2) - np.trace(M) / 2
    a, b = (1, 0) if nu is None else ((nu + n) / (nu + n + 2), 1 / (nu + n + 2))
    return score, a * dm @ inverse @ dm + a / 2 * np.trace(M @ M) - b / 2 * np.trace(M) ** 2


def dense_filter(params, y, moments, links, shapes, scaling="unit", masks=None, contrasts=False):
    """`moments(p, t)` gives location and scale; `shapes` holds the state's shape for each dynamic name.

    With `contrasts`, the data are orthonormal contrasts between the observed units.
    """
    state = {
        name: np.broadcast_to(params[f"{name}_level"], shape).astype(float) for name, shape in shapes.items()
    }
    nu, values, paths = params.get("nu"), [], {name: [] for name in shapes}
    for t in range(len(y)):
        F = np.eye(y.shape[1])[~np.isnan(y[t])]
        F = linalg.helmert(len(F)) @ F if contrasts and len(F) else F
        data = F @ np.nan_to_num(y[t])

        def at(f, t=t, F=F):
            m, S = moments(
                params | {name: links.get(name, lambda v: v)(value) for name, value in f.items()}, t
            )
            return F @ m, F @ S @ F.T

        m, S = (part.real for part in at(state))
        values.append(log_density(data, m, S, nu) if len(F) else 0.0)
        following = {}
        for name, f in state.items():
            paths[name].append(links.get(name, lambda v: v)(f))
            scaled = np.zeros(f.shape)
            for i in np.ndindex(f.shape) if len(F) else ():
                moved = np.array(f, dtype=complex)
                moved[i] += STEP * 1j
                dm, dS = (part.imag / STEP for part in at(state | {name: moved}))
                score, information = score_and_information(data, m, S, dm, dS, nu)
                scaled[i] = score / information ** POWERS[scaling] if information > 1e-20 else 0.0
            level, gain, persistence = (params[f"{name}_{end}"] for end in ("level", "gain", "persistence"))
            following[name] = np.asarray(
                level + persistence * (f - level) + gain * scaled * (masks or {}).get(name, 1)
            )
        state = following
    return np.sum(values), {name: np.array(path) for name, path in paths.items()}, state


def state_shapes(params, dynamic, n):
    return {name: (n,) if name == "sigma2" else np.shape(params[f"{name}_level"]) for name in dynamic}


def spatial_filter(
    params, y, X, W, form="lag", dynamic=("rho",), scaling="unit", masks=None, contrasts=False
):
    params = {"factor_level": 0.0} | params
    periods, n = y.shape
    W = np.broadcast_to(W, (periods, n, n))
    radius = np.abs(np.linalg.eigvals(W)).max()
    local = (np.ptp(X, axis=1).max(axis=0) > 0) | (np.ptp(W.sum(axis=2)) > 1e-6)

    def moments(p, t):
        Z = np.linalg.inv(np.eye(n) - p.get("rho", 0.0) * W[t])
        mean = np.zeros(n) + p.get("intercept", 0.0) + X[t] @ p.get("beta", np.zeros(0))
        if "theta" in p:
            mean = mean + W[t] @ X[t][:, local] @ p["theta"]
        factor = p["factor"] * p["loadings"] / np.sqrt(np.mean(p["loadings"] ** 2)) if "factor" in p else 0.0
        return p.get("centre", 0.0) + factor + (mean if "error" in form else Z @ mean), Z @ np.diag(
            np.ones(n) * p["sigma2"]
        ) @ Z.T

    links = {"rho": lambda f: np.tanh(f) / radius, "sigma2": np.exp}
    return dense_filter(
        params, y, moments, links, state_shapes(params, dynamic, n), scaling, masks, contrasts
    )


def decay_matrix(gamma, d, decay, normalize):
    kernels = {"exponential": lambda g, d: np.exp(-g * d), "power": lambda g, d: np.exp(-g * np.log(d))}
    K = kernels.get(decay, decay)(gamma, d + np.eye(len(d))) * (1 - np.eye(len(d)))
    if normalize == "row":
        return K / K.sum(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(K.real)
    # First-order perturbation is exact for an infinitesimal imaginary part.
    return K / (
        values[-1] + 1j * vectors[:, -1] @ K.imag @ vectors[:, -1] if np.iscomplexobj(K) else values[-1]
    )


def decay_filter(
    params,
    y,
    X,
    d,
    decay="exponential",
    normalize="spectral",
    dynamic=("gamma",),
    scaling="sqrt",
    contrasts=False,
):
    n = len(d)

    def moments(p, t):
        Z = np.linalg.inv(np.eye(n) - p["rho"] * decay_matrix(p["gamma"], d, decay, normalize))
        mean = np.zeros(n) + p.get("intercept", 0.0) + X[t] @ p.get("beta", np.zeros(0))
        return p.get("centre", 0.0) + Z @ mean, Z @ np.diag(np.ones(n) * p["sigma2"]) @ Z.T

    links = {"rho": np.tanh, "gamma": np.exp, "sigma2": np.exp}
    return dense_filter(params, y, moments, links, state_shapes(params, dynamic, n), scaling, None, contrasts)


def differences(function, point, step=1e-4):
    """The Jacobian by fourth-order central differences, with the differentiated axis last."""
    columns = []
    for direction in step * np.eye(len(point)):
        a, b, c, d = (np.asarray(function(point + k * direction)) for k in (-2, -1, 1, 2))
        columns.append((a - 8 * b + 8 * c - d) / (12 * step))
    return np.stack(columns, axis=-1)


def general_filter(params, y, moments, links, shapes, scaling="unit", shifts=None, contrasts=False):
    """`dense_filter` with any orders, drivers and full scaling. It keeps the past states and scores."""
    names, nu = list(shapes), params.get("nu")
    edges = np.cumsum([0, *(int(np.prod(shapes[name])) for name in names)])
    levels = {name: np.broadcast_to(params[f"{name}_level"], shapes[name]) for name in names}
    us, ss = ({name: [np.zeros(shapes[name])] * 4 for name in names} for _ in range(2))
    values, paths = [], {name: [] for name in names}
    for t in range(len(y)):
        F = np.eye(y.shape[1])[~np.isnan(y[t])]
        F = linalg.helmert(len(F)) @ F if contrasts else F
        f = {
            name: levels[name] + us[name][-1] + (shifts or {}).get(name, np.zeros(len(y)))[t]
            for name in names
        }

        def natural(move, f=f):
            parts = (
                f[name] + move[a:b].reshape(shapes[name])
                for name, a, b in zip(names, edges, edges[1:], strict=False)
            )
            return {name: links.get(name, lambda v: v)(part) for name, part in zip(names, parts, strict=True)}

        def at(move, t=t, F=F, natural=natural):
            m, S = moments(params | natural(move), t)
            return F @ m, F @ S @ F.T

        data, (m, S) = F @ np.nan_to_num(y[t]), at(np.zeros(edges[-1]))
        values.append(log_density(data, m, S, nu))
        changes = [[part.imag / STEP for part in at(STEP * 1j * one)] for one in np.eye(edges[-1])]

        def of(dm, dS, data=data, m=m, S=S):
            return score_and_information(data, m, S, dm, dS, nu)

        score = np.array([of(*one)[0] for one in changes])
        # The information is a quadratic form, so sums and differences give its other entries.
        information = (
            np.array(
                [
                    [of(a[0] + b[0], a[1] + b[1])[1] - of(a[0] - b[0], a[1] - b[1])[1] for a in changes]
                    for b in changes
                ]
            ).reshape(len(score), len(score))
            / 4
        )
        information = information if "full" in scaling else np.diag(np.diag(information))
        # A singular matrix is inverted as a correlation matrix.
        sizes = np.sqrt(np.outer(*[np.diag(information)] * 2))
        inverse = np.linalg.pinv(information / sizes, 1e-10) / sizes if len(score) else information
        roots, vectors = np.linalg.eigh(inverse)
        roots = np.where(roots > 1e-12 * roots.max(initial=0), roots, 0.0)
        scaled = vectors @ (vectors.T @ score * roots ** POWERS[scaling.removeprefix("full_")])
        for name, a, b in zip(names, edges, edges[1:], strict=False):
            paths[name].append(natural(np.zeros(edges[-1]))[name])
            ss[name].append(scaled[a:b].reshape(shapes[name]))
            terms = [
                params.get(f"{name}_{part}{lag if lag > 1 else ''}", 0.0) * past[name][-lag]
                for part, past in (("gain", ss), ("persistence", us))
                for lag in range(1, 5)
            ]
            us[name].append(sum(terms))
    return np.sum(values), {name: np.array(path) for name, path in paths.items()}
