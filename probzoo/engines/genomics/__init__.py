"""Data along a genome: coordinates, replicates, normalisation and tracks."""
