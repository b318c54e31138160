"""The loop that every method runs on. It makes the evaluations, and owns what methods share."""
