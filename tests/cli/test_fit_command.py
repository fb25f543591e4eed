import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image

import spatialjax as sj
from spatialjax.cli import exports
from spatialjax.cli.main import main
from spatialjax.cli.specification import specify
from spatialjax.io.reading.text import read_toml
from spatialjax.score.result import ScoreFit
from tests.saved import results

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("fit_*.toml"))
STATIC = ["data.csv", "--weights", "w.gal", "--ids", "data", "--dynamic"]
CONFIG = '[data]\npath = "data.csv"\n[weights]\npath = "w.gal"\nids = "data"\n[model]\nerrors = "t"\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results.panel().to_frame().to_csv("data.csv", sep=";", decimal=",")
    Path("w.gal").write_text("4\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n")
    return tmp_path


def test_flags_give_the_fit_that_python_gives_and_overwrite_nothing_untold(folder, capsys):
    assert main(["fit", *STATIC]) == 0
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    expected, output = (
        sj.SpatialScore(sj.Weights(chain, units=results.panel().units), dynamic=()).fit(results.panel()),
        Path("data-results"),
    )
    assert f"{expected.loglik:.3f}" in capsys.readouterr().out
    assert sj.load(output / "result.sjx").params == pytest.approx(expected.params)
    assert pd.read_csv(output / "estimates.csv", index_col=0).loc["rho"].iloc[0] == pytest.approx(
        expected.params["rho"]
    )
    assert image.imread(output / "paths.png")[..., :3].std() > 0.01

    (output / "mine.txt").write_text("mine")
    before = {path: path.read_bytes() for path in output.iterdir()}
    assert main(["fit", *STATIC]) == 2 and "Pass --overwrite" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in output.iterdir()} == before
    assert main(["fit", *STATIC, "--overwrite", "--format", "svg"]) == 0
    assert [(output / name).exists() for name in ("mine.txt", "paths.svg", "paths.png")] == [
        True,
        True,
        False,
    ]


def test_a_closed_pipe_or_a_failed_forecast_loses_nothing(folder, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    monkeypatch.setattr(ScoreFit, "forecast", lambda *_: sj.read_panel("absent"))
    Path("draws.csv").write_text("mine")
    with open(writer, "w") as closed:
        monkeypatch.setattr(sys, "stdout", closed)
        assert (
            main(
                [
                    "fit",
                    *STATIC,
                    "--forecast",
                    "1",
                    "--set",
                    "fit.fixed.rho=0.1",
                    "--output",
                    ".",
                    "--overwrite",
                ]
            )
            == 2
        )
    assert sj.load(".").params["rho"] == 0.1
    assert all(Path(name).exists() for name in ("estimates.csv", "paths.png", "tables.xlsx", "draws.csv"))


def test_an_uncertified_fit_is_written_and_sets_the_exit_status(folder, capsys):
    hopeless = ["--set", "fit.max_iterations=1", "--set", "fit.start={rho=-0.9,sigma2=1e3,intercept=30}"]
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert main(["fit", *STATIC, *hopeless]) == 1
    assert "spatialjax: warning: The optimiser did not converge" in capsys.readouterr().err
    assert not sj.load("data-results/result.sjx").converged


@pytest.mark.parametrize(
    "old, new, words, message",
    [
        ("[model]", "[modle]", "", "Did you mean 'model'"),
        ("errors", "erors", "", "Did you mean 'errors'"),
        ('"t"', '"student"', "", "Choose from 'normal', 't'"),
        ("data.csv", "dat.csv", "", "Did you mean 'data.csv'"),
        ('"data.csv"', "3", "", "A path is text"),
        ('"data.csv"', '"C:\\Users\\data.csv"', "", "single quotes"),
        ('ids = "data"', "", "", "--ids data"),
        ("[model]", "[fit]\nstrats = 2\n[model]", "", "Did you mean 'starts'"),
        ("", "", "--model DistanceDecay", "needs distances"),
        ("", "", "--model GJRGarch", "makes no use of the weights"),
        ("", "", "--model LatentSpatial --forecast 2", "gives no forecast"),
        ("", "", "--transform log_diffs", "Did you mean 'log_differences'"),
        ("", "", "--transform log_differences", "has no logarithm"),
        ("", "", "--set errors=t", "as in model.errors"),
        ("", "", "--set data.decimal=.", "follows --set as data.OPTION=VALUE"),
        ("", "", "--forecast 100000000 --check", "from 0 to 1000"),
        ("", "", "--set model.varying=3", "takes the names"),
        ("", "", "--set fit.check=no", "True or False"),
        ("data.csv", "~$data.xlsx", "", "There is no file"),
        ("", "", "--output data.csv", "Cannot write to the folder"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(folder, capsys, old, new, words, message):
    Path("fit.toml").write_text(CONFIG.replace(old, new))
    assert main(["fit", "fit.toml", *words.split()]) == 2
    assert message in capsys.readouterr().err and not Path("fit-results").exists()


def test_a_misspelt_flag_gets_a_suggestion_and_an_input_is_never_replaced(folder, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "data.csv", "--wieghts", "w.gal"])
    assert "Did you mean '--weights'" in capsys.readouterr().err
    Path("data.csv").rename("paths.csv")
    assert main(["fit", "paths.csv", *STATIC[1:], "--output", ".", "--overwrite"]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["latent", "posterior", "network", "garch", "dcc"])
def test_each_kind_of_result_is_exported_with_its_labels_as_text(name, tmp_path):
    result = sj.load(results.FOLDER / "results-1" / f"{name}.sjx")
    written, _ = exports.write(
        result, exports.Output(tmp_path, "svg", forecast=int(name in ("garch", "dcc")))
    )
    assert {"result.sjx", "summary.html", "estimates.csv", "tables.xlsx"} < set(written)
    for path in tmp_path.glob("*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not any(cell.startswith("=") for cell in cells)
    table = pd.read_excel(tmp_path / "tables.xlsx", "estimates", index_col=0, engine="openpyxl")
    np.testing.assert_allclose(table.iloc[:, 0], result.table().iloc[:, 0], rtol=1e-14)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_config_names_files_that_are_installed(config, folder, capsys):
    assert main(["fit", str(config), "--check"]) == 0
    assert re.search(r"dates from 193[01] to 2009, 4?8 units", capsys.readouterr().err)


@pytest.mark.slow
@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_config_gives_a_certified_fit_and_a_second_run_uses_the_cache(config, tmp_path):
    command = [
        Path(sys.executable).with_name("spatialjax"),
        "fit",
        config,
        "--output",
        tmp_path / "out",
        "--overwrite",
    ]
    environment, sizes = os.environ | {"SPATIALJAX_CACHE": str(tmp_path / "cache")}, []
    for _ in range(2):
        subprocess.run(command, env=environment, check=True)
        sizes.append(sum(path.stat().st_size for path in (tmp_path / "cache").iterdir()))
    # A small program may cross the least compile time at which the cache takes it.
    assert 0 < sizes[0] <= sizes[1] < 1.5 * sizes[0]
    assert sj.load(tmp_path / "out" / "result.sjx").converged


def test_the_options_for_downloads_and_regional_panels_reach_the_fit(folder, capsys):
    rng, chain = np.random.default_rng(0), np.eye(4, k=1) + np.eye(4, k=-1)
    keys = pd.MultiIndex.from_product([["PC", "THS"], list("abcd"), range(2001, 2021), range(1, 5)])
    rows = pd.DataFrame(rng.uniform(1, 2, (len(keys), 2)), keys, ["q", "p"])
    rows = rows.rename_axis(["measure", "id", "year", "quarter"]).reset_index()
    rows.to_csv("long.csv.gz", index=False)
    pairs = (
        pd.DataFrame(chain, list("abcd"), list("abcd")).rename_axis(index="iso_o", columns="iso_d").stack()
    )
    pairs.to_frame("contig").assign(dist=1).to_csv("pairs.csv")
    formula = "np.log(q) ~ np.log(p)"
    command = (
        "fit long.csv.gz --unit id --time year quarter --where measure=THS --transform with_lags --dynamic"
    )
    command += " --weights pairs.csv --value contig --intercept both --correction --covariance hac"
    assert (
        main([*command.split(), "--formula", formula, "--impacts", "long_run", "--tests", "--output", "out"])
        == 0
    )
    panel = sj.Panel.from_formula(formula, rows[rows.measure == "THS"], "id", ["year", "quarter"]).with_lags()
    weights = sj.Weights(chain, units=list("abcd"))
    fit = sj.SpatialScore(weights, dynamic=(), intercept="both", correction=True).fit(panel, covariance="hac")
    assert sj.load("out").summary().as_text() == fit.summary().as_text()
    impacts = pd.read_csv("out/impacts.csv")["estimate"]
    np.testing.assert_allclose(impacts, fit.impacts(long_run=True).to_numpy().ravel())
    tests = sj.specification_tests(panel, weights, intercept="both")
    np.testing.assert_allclose(pd.read_csv("out/tests.csv")["statistic"], tests["statistic"])

    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("levels", "changes"):
            results.panel().to_frame().iloc[:, 1].rename("rate").to_excel(book, sheet_name=name)
    assert main(["fit", *STATIC, "--x", "rate=book.xlsx", "--check"]) == 2
    assert (
        main(["fit", *STATIC, "--x", "rate=book.xlsx", "--set", "data.x.rate.sheet=changes", "--check"]) == 0
    )
    assert "regressors ['rate']" in capsys.readouterr().err


def test_a_config_gives_the_marginals_an_autoregressive_mean(folder):
    marginals = 'marginals = { kind = "GJRGarch", mean = "ar", lags = 2 }'
    Path("ar.toml").write_text(f'[data]\npath = "data.csv"\n[model]\nkind = "SpatialDCC"\n{marginals}\n')
    model = specify(read_toml(Path("ar.toml")), folder).model
    assert model.volatility == sj.GJRGarch(mean="ar", lags=2).volatility
    assert main(["fit", "ar.toml", "--check"]) == 0
    assert main(["fit", "ar.toml", "--check", "--set", "model.marginals.lags=0"]) == 2
