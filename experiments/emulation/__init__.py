"""The Gaussian-process models."""
