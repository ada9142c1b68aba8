"""Plots, drawn from plain frames."""
