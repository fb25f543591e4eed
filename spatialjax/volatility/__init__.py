"""GJR-GARCH, which is also the first step of the correlations and of a network with volatilities."""
