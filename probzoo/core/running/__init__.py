"""Where work runs, in what precision, and how it survives a stop. docs/devices.md describes it for users."""
