"""A folder for each model. Users reach the classes through `probzoo`."""
