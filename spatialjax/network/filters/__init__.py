"""Filters for any state-space model that is given as functions. They know nothing of networks."""
