"""Cox models: the partial likelihood, and the baseline hazard at a horizon."""
