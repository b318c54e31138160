"""The active-set SQP method, and the paper's method on the same loop."""
