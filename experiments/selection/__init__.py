"""Experiments on variable selection."""
