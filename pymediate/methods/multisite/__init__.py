"""Mediation within the sites of a trial (Qin and Hong)."""
