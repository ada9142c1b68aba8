"""Ratio-of-mediator-probability weighting (Hong)."""
