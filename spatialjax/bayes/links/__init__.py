"""Priors on the graph, and the steps that draw it given everything else."""
