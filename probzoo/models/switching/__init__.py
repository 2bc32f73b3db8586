"""Markov-switching autoregression, with a random intercept for each subject."""
