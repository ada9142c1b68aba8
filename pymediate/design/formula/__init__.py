"""Reading and evaluating formulas, with R's spellings.

A formula passes through four stages. ``tokens.py`` rewrites its text as Python on aliased columns.
``terms.py`` expands it to terms, which are products of expressions. ``expressions.py`` evaluates
each expression, as observed or at other values. ``coding.py`` and ``matrices.py`` turn the values
into the columns of a design matrix.
"""
