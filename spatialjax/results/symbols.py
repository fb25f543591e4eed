"""Labels as LaTeX text, and the names of parameters as mathematical symbols."""

import re
from collections.abc import Collection

_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon
        phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
_ESCAPES |= {character: "\\" + character for character in "&%$#_{}"}
# pdflatex has no text glyphs for these.
_ESCAPES |= {letter: rf"$\{name}$" for letter, name in _GREEK.items()}
_ESCAPES |= {"\N{MINUS SIGN}": "$-$", "≤": r"$\leq$", "≥": r"$\geq$"}

_LETTERS = {name: rf"\{name}" for name in _GREEK.values()} | {"lam": r"\lambda", "sigma2": r"\sigma^2"}
_SYMBOLS = _LETTERS | {name: name for name in "abcg"}
_SYMBOLS |= {"shares": r"\pi", "loadings": r"\ell", "bandwidth": "h", "reversion": r"\kappa"}
_SYMBOLS |= {"initial_mean": "m_0", "initial_sd": r"\sigma_0", "state_sd": r"\sigma_w"}
_SYMBOLS |= {"lag_mean": r"m_{0,\mathrm{lag}}", "lag_sd": r"\sigma_{0,\mathrm{lag}}"}
_SYMBOLS |= {"lag_state_sd": r"\sigma_{w,\mathrm{lag}}"}
# The parameters that a built-in model can make dynamic.
OWNERS = {"rho", "lam", "gamma", "shares", "sigma2", "nu", "intercept", "beta", "theta", "factor"}
_WORDS = {"intercept": "Intercept", "neighbours": "Neighbours"}
# The coefficients of the recursion of a dynamic parameter, whose own symbol becomes their subscript.
_COEFFICIENTS = {"level": r"\bar f", "gain": "A", "persistence": "B", "omega": r"\omega"}
_COEFFICIENTS |= {"sd": r"\sigma", "drivers": r"\delta"}
_COEFFICIENT = re.compile(rf"(.+)_({'|'.join(_COEFFICIENTS)})(\d*)")
_IN_PROSE = re.compile(
    r"'[^']*'(?!\w)|\b(cc'(?= )|rho|lam|gamma|sigma2|beta|theta|nu|Delta|tanh|exp|W|R|f)(?![\w-])"
)


def escape(text: str) -> str:
    """LaTeX that prints `text` as it is, on one line."""
    plain = re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)
    escaped = re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(character, character) for character in plain))
    # After a line break, a bracket or star would be read as that command's argument.
    return "{}" + escaped if plain.lstrip().startswith(("[", "*", "(")) else escaped


def prose(text: str) -> str:
    """A sentence of a summary, with symbols for the parameters that it names. Quoted labels stay text."""
    parts, end = [], 0
    for match in _IN_PROSE.finditer(text):
        if match[1]:
            word = rf"\{match[1]}" if match[1] in ("tanh", "exp") else _LETTERS.get(match[1], match[1])
            parts += [escape(text[end : match.start()]), f"${word}$"]
            end = match.end()
    joined = "".join([*parts, escape(text[end:])]).replace("${}(", "$(")
    return re.sub(r"(?<![^\s(])'(?=\S)", "`", joined)


def split_label(row: str) -> tuple[str, str | None]:
    """The parameter and the entry's label, as "beta" and "x" for "beta[x]"."""
    name, bracket, rest = row.partition("[")
    return (name, rest[:-1]) if bracket and rest.endswith("]") else (row, None)


def split_coefficient(name: str, dynamic: Collection[str]) -> tuple[str, str, str] | None:
    """The parameter, the role and the lag, as ("rho", "gain", "2") for "rho_gain2" if rho is dynamic."""
    match = _COEFFICIENT.fullmatch(name)
    return (match[1], match[2], match[3]) if match and match[1] in dynamic else None


def _symbol(name: str, dynamic: Collection[str]) -> str | None:
    if parts := split_coefficient(name, dynamic):
        owner, role, lag = parts
        subscript = _SYMBOLS.get(owner, rf"\textrm{{{escape(owner)}}}") + f",{lag}" * bool(lag)
        return f"{_COEFFICIENTS[role]}_{{{subscript}}}"
    if match := re.fullmatch(r"ar(\d+)", name):
        return rf"\phi_{{{match[1]}}}"
    if name.startswith("slope_"):
        return rf"b_{{\textrm{{{escape(name.removeprefix('slope_'))}}}}}"
    return _SYMBOLS.get(name)


def _entry(label: str) -> str:
    """The label of a vector's entry. A lagged regressor, such as "y_lag1", gets its date as a subscript."""
    if not (match := re.fullmatch(r"(.+)_lag(\d+)", label)):
        return escape(label)
    start = "$y" if match[1] == "y" else f"{escape(match[1])}${{}}"
    return f"{start}_{{t-{match[2]}}}$"


def parameter(row: str, dynamic: Collection[str] | None = None, renamed: str | None = None) -> str:
    """A row of `fit.table()` in LaTeX: a symbol, and then any label as text. Unknown names stay text.

    Args:
        row: A name such as "rho_gain" or "beta[income]".
        dynamic: The dynamic parameters. By default, any that a built-in model can have.
        renamed: LaTeX to use in place of the symbol.
    """
    name, label = split_label(row)
    symbol = _symbol(name, OWNERS if dynamic is None else dynamic)
    shown = renamed if renamed is not None else f"${symbol}$" if symbol else _WORDS.get(name)
    if shown is None:
        return escape(row)
    return shown if label is None else f"{shown} ({_entry(label)})"
