"""`SpatialScore` and `LatentSpatial`."""
