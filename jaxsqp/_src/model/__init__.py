"""What all methods share: a problem in, an outcome out, and the test of a solution."""
