"""Panels, weights and distances, and the labels that tie them together."""
