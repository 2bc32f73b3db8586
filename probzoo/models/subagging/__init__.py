"""A sparse linear trend under a Gaussian process, from subsamples of many runs."""
