"""Sensitivity analysis for an unmeasured confounder of the mediator and the outcome.

``curve.py`` defines the four means as a function of rho, the correlation of the two models' errors.
``choice.py`` lists the curve for each kind of model, and ``analysis.py`` runs it on a fit.
``r_squared.py`` and ``benchmark.py`` help to judge how large a rho is. ``weights.py`` is the
separate analysis for weighting methods.
"""
