"""Numerical parts that know nothing of labels or of any one model."""
