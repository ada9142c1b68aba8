"""Model-based mediation with several mediators, or with confounders that the treatment affects."""
