"""Real data that an installed package ships."""

from importlib.resources import files

import numpy as np
import pandas as pd

from spatialjax.data.panel import Panel
from spatialjax.data.weights import Weights

__all__ = ["us_income"]


def us_income() -> tuple[Panel, Weights]:
    """Load the growth of income per head in 48 US states, 1931 to 2009, and the states' contiguity.

    Growth is 100 times the log change. The regressor "lagged" is the state's growth a year earlier.
    The data are libpysal's `us_income` example.

    Returns:
        A `Panel` of 79 years by 48 states, and the row-normalised `Weights`.

    Examples:
        >>> panel, weights = sj.examples.us_income()
        >>> panel
        Panel(79 dates from 1931 to 2009, 48 units, regressors ['lagged'])
        >>> weights
        Weights(48 units, row-normalised, constant)
    """
    import libpysal

    folder = files("libpysal") / "examples" / "us_income"
    income = pd.read_csv(str(folder / "usjoin.csv"), index_col="Name").drop(columns="STATE_FIPS").T
    income = income.set_axis(income.index.astype(int)).rename_axis(index="year", columns="state")
    growth = 100 * income.apply(np.log).diff()
    reader = libpysal.io.open(str(folder / "states48.gal"))
    try:
        contiguity = reader.read()
    finally:
        reader.close()
    panel = Panel.from_wide(growth.iloc[2:], x={"lagged": growth.shift(1)})
    return panel, Weights(contiguity, units=income.columns)
