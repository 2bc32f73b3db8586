"""Local Gaussian processes."""
