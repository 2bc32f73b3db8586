"""What a family of models shares. An engine sees arrays, and knows no model."""
