"""The command line. Commands import their models when they run, so that help appears at once."""

from probzoo.cli.app import main

__all__ = ["main"]
