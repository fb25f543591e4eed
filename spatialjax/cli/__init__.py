"""The `spatialjax` command."""
