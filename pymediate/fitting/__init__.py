"""Fitting a family for a whole block of row weights at once.

A resample is a row of frequency weights, so weights are ``(draws, rows)`` and parameters
``(draws, q)``. ``regression.py`` is the entry point. It finds an orthogonal basis (``basis.py``),
and maximises the likelihood (``likelihood.py``) by Newton-Raphson (``newton.py``), by least squares
(``least_squares.py``) or, for quantiles, by linear programming (``quantile.py``).
"""
