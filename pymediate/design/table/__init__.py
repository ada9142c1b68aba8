"""Frames, their columns and levels, and signs that they were misread."""
