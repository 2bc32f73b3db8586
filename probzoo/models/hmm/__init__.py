"""The Gaussian hidden Markov model. docs/hmm.md describes the methods."""
