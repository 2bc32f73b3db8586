"""Users' files, in and out. Internal: the command line is the interface."""
