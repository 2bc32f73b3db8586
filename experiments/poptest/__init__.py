"""The population-based test."""
