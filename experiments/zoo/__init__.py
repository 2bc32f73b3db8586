"""Experiments on all models."""
