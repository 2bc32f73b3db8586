"""Series that are cut into segments: their families, and the recursions over them."""
