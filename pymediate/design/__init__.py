"""From formulas and a table to one checked sample and its design matrices.

``specification.py`` parses the formulas, ``build.py`` cleans the columns and keeps the complete
cases, and ``estimand.py`` sets the contrast. The result is a ``Sample``.
"""
