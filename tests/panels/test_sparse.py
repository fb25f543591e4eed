"""A sparse W gives what a dense one does, and never becomes one."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatialjax as sj
from benchmarks.panel_calibration import lattice
from spatialjax.core.sparse import SparseMatrix
from spatialjax.data import matrices
from tests.panels.cases import simulated


def nearest():
    return (sj.Weights.knn(np.random.default_rng(0).random((120, 2)), 4).matrix > 0) * 1.0


def with_island():
    links = lattice(10, 12).toarray()
    links[5] = 0
    return links


def pair(monkeypatch, links, normalize="row"):
    dense = sj.Weights(links, normalize)
    with monkeypatch.context() as patch:
        patch.setattr(matrices, "_MOST_DENSE_UNITS", 50)
        patch.setattr(matrices, "_SPARSE_SHARE", 0.1)
        weights = sj.Weights(sparse.coo_matrix(links), normalize)
    assert weights.is_sparse and not dense.is_sparse
    return weights, dense


@pytest.mark.filterwarnings("ignore::spatialjax.IslandWarning")
@pytest.mark.parametrize(
    ("links", "normalize"), [(nearest, "row"), (with_island, "row"), (with_island, "spectral")]
)
def test_the_interpolant_is_within_its_stated_error(monkeypatch, links, normalize):
    weights, dense = pair(monkeypatch, links(), normalize)
    table, W, (low, high) = weights._interpolant, dense.matrix, weights.rho_range
    assert_allclose(weights.matrix, W, atol=1e-12)
    assert dense.rho_range[0] - 1e-9 <= low <= -1 and high == pytest.approx(dense.rho_range[1])
    for rho in (0.999 * low, -0.4, 0.0, 0.3, 0.9, 0.99999 * high):
        G = W @ np.linalg.inv(np.eye(120) - rho * W)
        assert (
            abs(table.log_determinant(rho) - np.linalg.slogdet(np.eye(120) - rho * W)[1])
            < 3 * table.error
            < 4e-6
        )
        assert_allclose(-jax.grad(table.log_determinant)(rho), np.trace(G), rtol=1e-4, atol=1e-4)
        assert_allclose(table.total_spillover(rho), G.sum(), rtol=1e-4)


@pytest.mark.parametrize(("form", "dynamic"), [("durbin", ()), ("error", ("rho",))])
def test_a_fit_and_what_follows_equal_the_dense_ones(monkeypatch, tmp_path, form, dynamic):
    weights, dense = pair(monkeypatch, nearest())
    panel, results = simulated(dense.matrix, 12, rho=0.3, lag=0.3), []
    for one in (dense, weights):
        fit = sj.SpatialScore(one, form, dynamic, intercept="both", correction=True).fit(
            panel, fixed={"rho_gain": 0.002, "rho_persistence": 0.5} if dynamic else None
        )
        fit.save(tmp_path / "fit.sjx")
        fit = sj.load(tmp_path / "fit.sjx")
        ahead = fit.forecast(2, np.ones((2, 120, 3)), draws=20).y.upper
        results.append(
            [fit.table()[["estimate", "std_error"]], fit.impacts(long_run=True), fit.residuals(), ahead]
        )
        monkeypatch.setattr(SparseMatrix, "dense", None)
    assert fit.model.weights.is_sparse
    for ours, theirs in zip(*results, strict=True):
        # The traces in the correction for the lag come from random vectors.
        assert_allclose(ours, theirs, rtol=0.01, atol=0.003)


def test_files_stay_sparse(tmp_path, monkeypatch):
    links = lattice(110, 100)
    rows, columns = links.nonzero()
    neighbours = np.split(columns + 1, links.indptr[1:-1])
    lines = [f"{k + 1} {len(one)}\n{' '.join(map(str, one))}" for k, one in enumerate(neighbours)]
    (tmp_path / "w.gal").write_text("\n".join(["11000", *lines]))
    pd.DataFrame({"from": rows + 1, "to": columns + 1}).query("`from` < to").to_csv(
        tmp_path / "w.csv", index=False
    )
    monkeypatch.setenv("SPATIALJAX_MEMORY_GB", "0.5")
    names = [f"u{k}" for k in range(11_000)]
    for weights in (
        sj.read_weights(tmp_path / "w.gal", ids=names),
        sj.read_weights(tmp_path / "w.csv", ids=names, symmetric=True),
    ):
        assert weights.is_sparse and list(weights.units) == names
        assert abs(weights.to_sparse() - links / links.sum(axis=1)[:, None]).max() < 1e-15
    assert (weights.aligned(pd.Index(names[::-1])).to_sparse()[::-1, ::-1] != weights.to_sparse()).nnz == 0
    with pytest.raises(sj.InputError, match="dense matrices of 11,000 units"):
        weights.to_frame()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((3, 3, 1.0), "diagonal: 1 for unit 3"),
        ((3, 4, np.nan), "not finite: nan from 3 to 4"),
        ((3, 4, -1.0), "negative weight"),
    ],
)
def test_bad_entries_are_named(entry, message):
    links = lattice(40, 30).tolil()
    links[entry[:2]] = entry[2]
    with pytest.raises(sj.InputError, match=message):
        sj.Weights(links)
