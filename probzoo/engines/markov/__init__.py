"""Hidden Markov chains with any emission: EM with restarts, Gibbs sampling and decoding."""
