"""Kriging: a Gaussian process through the runs of a simulator."""
