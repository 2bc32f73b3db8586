"""Algorithms that know no model."""

from probzoo.inference.latent_groups import group_lasso
from probzoo.inference.multimodal import run_pop_samc
from probzoo.inference.population import Partition, energy_bands, metropolis, pop_samc, samc
from probzoo.inference.proposals import Proposal, random_walk
from probzoo.inference.sweeps import gibbs

__all__ = [
    "Partition",
    "Proposal",
    "energy_bands",
    "gibbs",
    "group_lasso",
    "metropolis",
    "pop_samc",
    "random_walk",
    "run_pop_samc",
    "samc",
]
