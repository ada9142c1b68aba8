"""Check the arguments, choose the method, and run it for each subgroup or method."""
