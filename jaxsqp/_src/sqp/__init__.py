"""What the two SQP methods share: the merit function, the search and the linearisation."""
