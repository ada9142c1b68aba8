"""Fitted regressions as statsmodels results."""
