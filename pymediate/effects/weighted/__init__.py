"""What is derived from a weighting fit, without a model of the outcome."""
