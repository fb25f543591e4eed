"""Bayesian estimation of the weight matrix, after Krisztin and Piribauer (2022)."""
