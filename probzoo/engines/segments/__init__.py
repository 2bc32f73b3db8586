"""Series cut into segments: segment families, and the exact and pruned recursions over them."""
