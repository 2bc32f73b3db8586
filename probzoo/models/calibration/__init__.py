"""The parameters at which a binary simulator comes closest to physical data."""
