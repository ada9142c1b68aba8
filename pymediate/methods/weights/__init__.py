"""Propensity models, and each row's weights from them."""
