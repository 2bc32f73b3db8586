"""Experiments on bond kinetics."""
