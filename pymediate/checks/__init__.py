"""Every judgement about the data or a fit. ``catalogue.py`` lists the checks and runs them."""
