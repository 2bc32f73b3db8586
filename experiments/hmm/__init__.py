"""Experiments on the HMM. Each module has `run(quick)` for its result and `tables(result)` for the docs."""
