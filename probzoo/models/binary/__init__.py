"""A Gaussian process for binary outputs and binary time series."""
