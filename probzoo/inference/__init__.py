"""Algorithms that know no model."""

from probzoo.inference.sweeps import gibbs

__all__ = ["gibbs"]
