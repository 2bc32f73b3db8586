"""Experiments on the switching AR model."""
