"""Regressions on rows in groups: random effects, absorbed effects, and group-level responses."""
