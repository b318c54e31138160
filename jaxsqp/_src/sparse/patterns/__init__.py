"""Which entries of a linear program's result can depend on which entries of its input."""
