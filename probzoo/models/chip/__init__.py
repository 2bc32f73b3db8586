"""Bound regions in ChIP-chip data, by Wu's latent model."""
