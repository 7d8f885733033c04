"""Text for a terminal."""


def printable(text: object) -> str:
    """With control characters spelt out, so that a name from the data cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
