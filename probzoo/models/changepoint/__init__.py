"""Changes in the mean and the variance of a series."""
