"""The derivative of a solution, from any method's outcome."""
