import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

import spatialjax as sj
from spatialjax.cli.main import main
from spatialjax.core import xla
from spatialjax.montecarlo.config import Config
from spatialjax.montecarlo.designs import bille_catania, blasques, krisztin_piribauer, liu, otranto
from spatialjax.montecarlo.program import Program, Way

CONFIGS = Path(__file__).parents[2] / "configs"
KEY = jax.random.key(0)
# One small cell for each program that the configs run.
PROGRAMS = [
    ("blasques_filtering", {"periods": 50}),
    ("blasques_estimates", {"periods": 50}),
    ("bille_catania_estimates", {"units": 5, "periods": 50}),
    ("bille_catania_filtering", {"units": 5, "periods": 50, "scaling": "unit"}),
    ("krisztin_piribauer", {"estimator": "sparse"}),
    ("krisztin_piribauer", {"estimator": "fixed symmetric"}),
    ("krisztin_piribauer", {"estimator": "known 95"}),
    ("liu_scenarios", {"model": "K=2", "scenario": "stochastic", "units": 5}),
    ("liu_regression", {"method": "deterministic", "units": 3}),
    ("liu_vsmc", {"units": 3}),
    ("otranto_bandwidths", {}),
    ("otranto_selection", {}),
    ("otranto_targets", {"target": "factor"}),
]
QUICK = [PROGRAMS[k] for k in (1, 4, 7)]


def first_cell(name, **changes):
    config = Config.read(CONFIGS / f"{name}.toml", changes)
    return config.experiment(config.cells[0])


@pytest.mark.parametrize(
    "name, changes",
    [case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow) for case in PROGRAMS],
)
def test_each_study_lowers_for_cuda_without_the_host(name, changes, monkeypatch):
    monkeypatch.setattr(xla, "has_accelerator", lambda: True)
    program = Program(first_cell(name, **changes).fn, 0)
    block = jax.jit(program.traced.block(Way(tuple(jax.devices()), 2, True)))
    module = jax.export.export(block, platforms=["cuda"])(*program.arguments(), np.arange(2)).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert not [call for call in calls if re.search("lapack|callback|cpu", call)]
    assert not program.traced.closed.effects


@pytest.mark.parametrize(
    "name, cells, replications, figures",
    [
        ("blasques_filtering", 5, 250, 0),
        ("blasques_estimates", 3, 500, 0),
        ("bille_catania_estimates", 48, 500, 360),
        ("bille_catania_filtering", 12, 500, 0),
        ("krisztin_piribauer", 96, 1000, 288),
        ("liu_scenarios", 24, 100, 48),
        ("liu_regression", 112, 100, 222),
        ("liu_ensemble", 20, 100, 0),
        ("liu_vsmc", 25, 100, 52),
        ("otranto_bandwidths", 5, 1000, 30),
        ("otranto_selection", 8, 200, 64),
        ("otranto_targets", 6, 200, 36),
    ],
)
def test_a_config_has_its_published_size_and_a_cell_for_each_published_figure(
    name, cells, replications, figures
):
    config = Config.read(CONFIGS / f"{name}.toml")
    entries = [entry for table in config.published for entry in table.entries]
    assert (len(config.cells), config.replications, len(entries)) == (cells, replications, figures)
    for keys in {
        tuple((k, v) for k, v in entry.keys.items() if k not in ("statistic", "quantity"))
        for entry in entries
    }:
        assert config.only({name: [word] for name, word in keys})


def test_the_patterns_pass_through_the_papers_values():
    assert blasques.rho_path("sine", 200)[[99, 199]] == pytest.approx([0.1, 0.9])
    assert blasques.rho_path("step", 10)[[4, 5]] == pytest.approx([0.9, 0.4])
    assert blasques.rho_path("ramp", 400)[[198, 199]] == pytest.approx([0.995, 0])
    assert bille_catania.gamma_path("ramp", 500)[[398, 399]] == pytest.approx([4.99, 1])
    assert bille_catania.gamma_path("step", 600)[[499, 500]] == pytest.approx([4, 1])
    logs = np.log(bille_catania.gamma_path("autoregression", 5000))
    assert np.std(logs[1:] - 0.015 - 0.98 * logs[:-1]) == pytest.approx(0.1, rel=0.03)


def test_nearest_links_equal_a_tree_search_and_perturbing_keeps_their_number():
    links = np.asarray(jax.jit(krisztin_piribauer.nearest_links, static_argnums=1)(KEY, 100))
    points, expected = np.asarray(jax.random.normal(KEY, (100, 2))), np.zeros((100, 100), dtype=bool)
    expected[np.arange(100)[:, None], KDTree(points).query(points, 6)[1][:, 1:]] = True
    np.testing.assert_array_equal(links, expected | expected.T)
    moved = np.asarray(jax.jit(krisztin_piribauer.perturbed)(KEY, links, 0.05))
    assert moved.sum() == links.sum() and (moved == moved.T).all() and not moved.trace()
    assert (moved != links).sum() / 9900 == pytest.approx(0.05, abs=4 / 9900)


def test_the_networks_follow_the_papers_algorithms():
    patterned, stochastic, uniform = (np.asarray(liu.networks(KEY, name, 300, 10)) for name in liu.SCENARIOS)
    off = ~np.eye(10, dtype=bool)
    assert not any(np.diagonal(w, axis1=1, axis2=2).any() for w in (patterned, stochastic, uniform))
    assert np.abs(patterned.mean(axis=0)[:5, 5:]).max() < 0.003 and 0.2 < patterned.mean(axis=0).max() < 0.303
    assert (patterned - patterned.mean(axis=0))[:, off].std() == pytest.approx(0.01, rel=0.02)
    steps = stochastic[1:] - 0.9 * stochastic[:-1] / stochastic[:-1].sum(axis=2).max(axis=1)[:, None, None]
    assert steps[:, off].std() == pytest.approx(0.001, rel=0.02)
    assert (uniform[:, off].mean(), uniform[:, off].std()) == pytest.approx((0.05, 0.01), rel=0.02)


def test_a_network_study_gives_what_the_public_filter_gives_on_its_data():
    changes = {"method": "deterministic", "model": "K=2", "units": 4, "periods": 60, "skipped": 20}
    study = sj.replicate(
        first_cell("liu_regression", **changes, correlation=0.1, true_correlation=0.05).fn, 1
    )
    for_w, for_y, _ = jax.random.split(study.key(0), 3)
    w, root = np.asarray(liu.networks(for_w, "uniform", 60, 4)), np.linalg.cholesky(0.05 + 0.95 * np.eye(4))
    y = np.linalg.solve(np.eye(4) - w, root @ np.asarray(jax.random.normal(for_y, (60, 4)))[..., None])[
        ..., 0
    ]
    params = {"initial_mean": 0.2, "initial_sd": 0.1, "state_sd": 0.001, "sigma2": 1.0}
    found = sj.DynamicNetwork(order=2, correlation=0.1, smooth=False).filter(params, sj.Panel.from_arrays(y))
    assert study.values["error"][0] == pytest.approx(
        np.mean(np.asarray(found.paths["W"] - w)[20:, ~np.eye(4, dtype=bool)] ** 2), rel=1e-9
    )


def test_a_random_level_has_uniform_partial_correlations():
    draw = jax.jit(jax.vmap(otranto.random_level, (0, None, None)), static_argnums=(1, 2))
    large = np.asarray(draw(jax.random.split(KEY, 200), 25, "bounds"))
    assert np.linalg.eigvalsh(large).min() > 0 and (np.diagonal(large, axis1=1, axis2=2) == 1).all()
    # The determinant is the product of one less each squared partial correlation, in any order of units.
    determinants = np.linalg.det(np.asarray(draw(jax.random.split(KEY, 2000), 3, "bounds")))
    expected = np.prod(1 - np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) ** 2, axis=1)
    assert stats.ks_2samp(determinants, expected).pvalue > 0.001


def test_a_replication_of_a_fit_has_the_estimates_and_standard_errors_of_fit():
    fn, truth = first_cell("blasques_estimates", periods=1000)
    key = sj.replicate(lambda key: {"u": jax.random.uniform(key)}, 128).key(127)
    study = sj.replicate(lambda own: fn(key) | {"u": jax.random.uniform(own)}, 1)
    model, (first, second) = (
        sj.SpatialScore(blasques.stand_in(9), intercept="none"),
        jax.random.split(key),
    )
    params = {name: value for name, value in truth.items() if name != "omega"}
    fit = model.fit(model.simulate(params, first, 1000, X=jax.random.normal(second, (1000, 9, 1)))[0])
    # In these data rho comes near one for a few dates, which hides the maximum from starts with a small gain.
    assert fit.loglik == pytest.approx(model.fit(fit.panel, params).loglik, abs=1e-6)
    assert fit.loglik > model.loglik(params, fit.panel)
    for name in params:
        np.testing.assert_allclose(study.values[name][0], fit.params[name], rtol=1e-7)
        np.testing.assert_allclose(study.values[f"{name}_se"][0], fit.std_errors[name], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, words, figures",
    [
        ("blasques_filtering", "", 1),
        ("blasques_estimates", "", 1),
        (
            "bille_catania_estimates",
            "--only units=50 --only scaling=unit --only periods=500 --only rho=0.7",
            1,
        ),
        ("bille_catania_filtering", "--only scaling=unit --only pattern=sine", 1),
        ("krisztin_piribauer", "--only units=20 --only periods=40 --only rho=0.8", 0),
        ("liu_scenarios", "--only units=10 --only model=K=2,SAR --set size=200 --set steps=5", 5),
        (
            "liu_regression",
            "--set method=deterministic --only true_correlation=0 --only correlation=0,0.1",
            1,
        ),
        ("liu_ensemble", "--only size=100,200", 1),
        ("liu_vsmc", "--only periods=100 --only particles=10", 0),
        ("otranto_selection", "--only units=10", 0),
        ("otranto_targets", "--only units=10", 0),
    ],
)
def test_each_config_runs_to_its_tables_and_figures(name, words, figures, tmp_path):
    assert (
        main(
            [
                "replicate",
                f"{CONFIGS / name}.toml",
                "--replications",
                "2",
                "--output",
                str(tmp_path),
                *words.split(),
            ]
        )
        == 0
    )
    assert len(list(tmp_path.glob("*.png"))) == figures
    assert (tmp_path / "comparison.csv").exists() == bool(Config.read(CONFIGS / f"{name}.toml").published)
