"""From the user's functions and pytrees to programs on flat vectors."""
