"""Each estimator turns a sample into the four means y00, y01, y10 and y11."""
