"""What is derived from a fit: paths, controlled effects, moderation, scales and tables."""
