"""How the lanes of a batch are run. No mathematics."""
