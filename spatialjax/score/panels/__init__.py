"""Regional panels: fixed effects and their bias, clustered errors, long-run impacts and tests."""
