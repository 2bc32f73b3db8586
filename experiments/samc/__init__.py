"""Pop-SAMC on the mixture of 20 normals."""
