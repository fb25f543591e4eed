"""The first step: a mean and a variance for each series."""
