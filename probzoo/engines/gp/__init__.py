"""What the Gaussian-process models share."""
