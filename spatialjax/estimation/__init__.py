"""Maximum likelihood for every family: parameters, the optimiser, convergence and inference."""
