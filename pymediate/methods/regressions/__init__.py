"""An equation's fitted model, and its predictions with some variables set."""
