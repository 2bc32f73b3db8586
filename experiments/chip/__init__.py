"""Bound regions."""
