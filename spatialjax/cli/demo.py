"""`spatialjax demo`."""

import sys
from pathlib import Path

from spatialjax import InputError, SpatialScore, examples
from spatialjax.core.checks import choose
from spatialjax.results.plots import FORMATS


def demo(output: Path) -> int:
    """Fit the spatial lag model with t errors to US state incomes, print it and plot rho."""
    from matplotlib.figure import Figure

    choose("plot format", output.suffix.lower(), [f".{name}" for name in FORMATS])
    if not output.parent.is_dir():
        raise InputError(f"The folder {output.parent} does not exist. Create it, or choose another --output.")
    print("Fitting income growth in 48 US states. Most of the wait is compilation.", file=sys.stderr)
    panel, weights = examples.us_income()
    model = SpatialScore(weights, errors="t")
    fit = model.fit(panel)
    # With the gain fixed at zero this is the static model, and it reuses the compiled code.
    static = model.fit(panel, fixed={"rho_gain": 0.0, "rho_persistence": 0.0})
    rho, constant = fit.paths["rho"], static.paths["rho"].iloc[0]
    print(fit.summary())
    print(f"\nrho ranges from {rho.min():.3f} in {rho.idxmin()} to {rho.max():.3f} in {rho.idxmax()}.")
    print(f"A constant rho is {constant:.3f}: log-likelihood {static.loglik:.3f}, AICc {static.aicc:.3f}.")

    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    fit.plot("rho", ax=ax)
    ax.lines[0].set_label("score-driven")
    ax.axhline(constant, color="0.4", linestyle="--", linewidth=1, label="constant")
    ax.set_title("Spatial dependence in the income growth of 48 US states")
    ax.legend(frameon=False)
    figure.savefig(output, dpi=150)
    print(f"Saved the plot of rho to {output}")
    return 0 if fit.converged and static.converged else 1
