"""Thin, read-only classes that hand out what the other layers computed."""
