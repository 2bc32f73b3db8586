"""Receptor-ligand bond kinetics from the thermal fluctuations of a force probe."""
