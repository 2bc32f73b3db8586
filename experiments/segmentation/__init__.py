"""Stochastic segmentation."""
