"""Hooks that MkDocs calls to build the documentation site, as `mkdocs.yml` lists them."""
