"""Experiments on change points."""
