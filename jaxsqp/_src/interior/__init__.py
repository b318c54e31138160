"""The filter interior-point method, for sparse problems."""
