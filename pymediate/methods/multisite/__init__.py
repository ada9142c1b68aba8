"""Mediation within the sites of a trial.

These parts are Qin and Hong's (2014), with their equation numbers:

- RMPW weights from one mediator model for each arm, pooled over the sites, and common support;
- a site's direct and indirect effects as differences of its weighted means, with their robust and
  model-based sampling covariances (4);
- the average over sites by size (7), and its covariance with the weights taken as known (8);
- the moment estimator of the between-site covariance (6), with negative variances set to zero;
- the chi-square tests of no variance (9 and 10).

Random site intercepts in the mediator model, and equal weights for the sites, follow Qin and Hong
(2017). These parts are this package's own:

- the default estimator of the site effects and of their sampling covariance (``CalibratedSites``,
  with ``slopes.py``, ``spline_terms.py``, and normal densities within sites in ``weights.py``);
- every correction for small or few sites that ``variance="corrected"`` makes;
- fixed site intercepts, a treatment model, precision covariates, and the pure indirect effect;
- the bootstrap over sites, with its intervals and tests for the between-site variances.
"""
