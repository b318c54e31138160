"""What is built on `solve`."""
