"""LaTeX tables. The fits come from saved files, so nothing is estimated."""

import dataclasses
import re
import shutil
import subprocess

import pytest

import spatialjax as sj
from spatialjax.results import latex, symbols
from tests.results.test_saving import CURRENT, opened

pytestmark = pytest.mark.filterwarnings("ignore::spatialjax.SpatialJaxWarning")


@pytest.fixture(scope="module")
def saved():
    names = ("comparison", "extended", "panel", "dcc", "garch", "shared", "own", "posterior", "portfolios")
    return {name: opened(CURRENT / f"{name}.sjx") for name in names}


@pytest.fixture(scope="module")
def fit(saved):
    return saved["comparison"].fits["moving"]


def lines(source):
    """The cells of each line of the table, from the heading on."""
    return [
        re.sub(r" \\\\(\[2pt])?$", "", line).split(" & ") for line in source.splitlines() if " & " in line
    ]


def rows(source):
    return {name: cells for name, *cells in lines(source)[1:] if name}


def stars(source):
    """The number of stars in the first column, for the rows that have any."""
    return {name: cells[0].count("*") for name, cells in rows(source).items() if "*" in cells[0]}


def figure(cell):
    return float(re.search(r"-?\d+\.?\d*", cell)[0])


def of_values(*values):
    """A table with one parameter, whose cells hold these values."""
    cells = [latex.Number.of(str(value), value) for value in values]
    table = latex.Table("", ["", *"abc"[: len(cells)]], [latex.Row("rho", ["rho", *cells])], parameters=True)
    return sj.Summary("", {}, {}, [], [], (), table)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("lam", r"$\lambda$"),
        ("sigma2_gain", r"$A_{\sigma^2}$"),
        ("rho_persistence2", r"$B_{\rho,2}$"),
        ("beta[R&D]", r"$\beta$ (R\&D)"),
        ("theta[y_lag1]", r"$\theta$ ($y_{t-1}$)"),
        ("beta[a_b_lag2]", r"$\beta$ (a\_b${}_{t-2}$)"),
        ("capital_gain", r"capital\_gain"),
    ],
)
def test_parameters_have_symbols_and_other_names_stay_text(name, source):
    assert symbols.parameter(name) == source


def test_a_fit_shows_each_estimate_once_with_its_own_figures(fit):
    shown = rows(fit.summary().as_latex(digits=6))
    parameters = [r"$\bar f_{\rho}$", r"$A_{\rho}$", r"$B_{\rho}$", "Intercept", r"$\sigma^2$"]
    assert list(shown) == [*parameters, "Log-likelihood", "AIC", "AICc", "BIC", "Parameters"]
    table = fit.table().drop("rho_omega")[["estimate", "std_error", "lower", "upper"]]
    for name, expected in zip(parameters, table.to_numpy(), strict=True):
        assert [figure(cell) for cell in shown[name]] == pytest.approx(expected, abs=1e-6)


def test_a_comparison_has_errors_under_estimates_and_aligned_decimal_points(saved):
    comparison = saved["comparison"]
    table = lines(comparison.summary().as_latex(stars=True))[1:]
    place = [line[0] for line in table].index(r"$\sigma^2$")
    for k, one in enumerate(comparison.fits.values(), 1):
        assert figure(table[place][k]) == round(one.params["sigma2"], 4)
        assert table[place + 1][k] == f"$({one.std_errors['sigma2']:.4f})$"
        # The column is flush right, so the points align if the same characters follow each integer part.
        visible = (re.sub(r"\\rlap{.*?\$}|\\phantom|[{}$]", "", line[k]) for line in table if line[k])
        assert {re.sub(r"\d", "0", re.sub(r"^\(?-?\d+", "", cell)) for cell in visible} == {".0000)"}


def test_stars_are_optional_and_follow_the_levels(fit):
    assert not stars(fit.summary().as_latex())
    assert stars(fit.summary().as_latex(stars=True)) == {r"$\bar f_{\rho}$": 3, r"$B_{\rho}$": 3}
    p = float(fit.table().loc["intercept", "p_value"])
    source = fit.summary().as_latex(stars=(p - 0.01, p + 0.01))
    assert stars(source) == {r"$\bar f_{\rho}$": 2, r"$B_{\rho}$": 2, "Intercept": 1}
    assert f"$^{{*}}p<{p + 0.01:g}$" in source


def test_garch_coefficients_have_no_stars_but_means_do(saved):
    starred = stars(saved["garch"].summary().as_latex(stars=(0.999,)))
    assert {name.split()[0] for name in starred} == {r"$\mu$"}


def test_a_fit_that_did_not_converge_says_so_and_has_no_stars(fit):
    status = dataclasses.replace(fit.status, code=int(sj.Code.NOT_STATIONARY))
    source = dataclasses.replace(fit, status=status, notes=("No\nmaximum.",)).summary().as_latex(stars=True)
    assert rows(source)["Converged"][0] == "no" and not stars(source)
    assert "% Warning: No maximum.\n" in source


def test_rows_and_columns_are_renamed_dropped_and_added(fit):
    source = fit.summary().as_latex(
        caption="5% of $y$",
        label="tab:a",
        rename={"intercept": r"$\alpha$"},
        drop=["AICc", "2.5%", "97.5%"],
        add=["z", "rho_omega"],
        notes="",
    )
    assert r"\caption{5\% of $y$}\label{tab:a}" in source and "Notes" not in source
    assert {r"$\alpha$", r"$\omega_{\rho}$"} <= rows(source).keys() and "AICc" not in rows(source)
    assert len(rows(source)[r"$\alpha$"]) == 3 and "$z$" in source


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((2e-8, 5e-9), [r"$\rho\times 10^{8}$", "$2.0000$", "$0.5000$"]),
        ((3e9, 4e8), [r"$\rho\times 10^{-9}$", "$3.0000$", "$0.4000$"]),
        ((0.5, -2e-8), [r"$\rho$", "$0.5000$", r"$-2.0{\times}10^{-8}$"]),
    ],
)
def test_tiny_and_huge_figures_keep_their_digits(values, expected):
    assert lines(of_values(*values).as_latex())[1] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "sigma"}, "Did you mean 'sigma2'"),
        ({"rename": ["sigma2"]}, "must be a dict"),
        ({"stars": (5, 1)}, "levels such as"),
        ({"digits": 0}, "whole number"),
        ({"label": "a}b"}, "must be a key"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(sj.InputError, match=message):
        fit.summary().as_latex(**options)


def test_a_posterior_has_no_stars(saved):
    with pytest.raises(sj.InputError, match="no tests of zero"):
        saved["posterior"].summary().as_latex(stars=True)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_the_tables_compile_and_fit_the_page(saved, tmp_path):
    tables = [
        result.summary().as_latex(stars=isinstance(result, sj.Fit | sj.Comparison), longtable=name == "garch")
        for name, result in saved.items()
    ]
    preamble = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    source = "\n".join([preamble, *(table + r"\clearpage" for table in tables), r"\end{document}"])
    (tmp_path / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False)
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout
