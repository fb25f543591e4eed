"""Labelled results, their summaries and their plots."""
