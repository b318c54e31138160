"""Refusing a problem before it takes the memory."""

# The limit on the entries of a pattern, and of the products that a matrix is read from. Finding a
# pattern takes about 40 bytes for each.
MOST_ENTRIES = 5 * 10**7


class TooDenseError(Exception):
    """A pattern or a factor has too many entries. The message is a clause that names the cause."""
