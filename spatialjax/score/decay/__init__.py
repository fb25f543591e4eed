"""`DistanceDecay`."""
