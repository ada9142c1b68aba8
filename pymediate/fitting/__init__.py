"""Fitting a family for a whole block of row weights at once."""
