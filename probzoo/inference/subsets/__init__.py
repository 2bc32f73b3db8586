"""Sampling over subsets, such as change points or a regression's inputs, with a region for each size."""
