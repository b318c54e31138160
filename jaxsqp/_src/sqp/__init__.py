"""What the two SQP methods share: the linearisation, its test, the merit and the search."""
