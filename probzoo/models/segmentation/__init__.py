"""Stochastic segmentation: states that each draw a new mean and variance when they are entered."""
