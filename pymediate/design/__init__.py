"""Formulas and a frame in; one checked sample and its design matrices out."""
