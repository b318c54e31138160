"""Refusing a problem before it takes the memory."""


class TooDenseError(Exception):
    """A pattern or a factor has too many entries. The message is a clause that names the cause."""
