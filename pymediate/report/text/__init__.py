"""Sentences: the header of a summary, and the methods paragraph."""
