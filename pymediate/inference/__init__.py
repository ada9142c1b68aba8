"""Standard errors, confidence intervals and p-values for any statistic of the sample.

``quantify.py`` takes a ``Statistic`` and a ``Plan`` to one of three kinds of inference:
``quasi_bayes.py``, ``bootstrap.py``, or ``sandwich.py`` with the delta method. The answer is an
``Uncertainty`` of the whole vector, from which ``effects.py`` makes the effects' tables.
"""
