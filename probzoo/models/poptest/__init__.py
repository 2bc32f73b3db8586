"""Wu's population-based test of many subjects at once."""
