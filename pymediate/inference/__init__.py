"""The joint uncertainty of a statistic: simulation, resampling, sandwich and pooling."""
