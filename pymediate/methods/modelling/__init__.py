"""What the methods that predict from fitted models share."""
