"""Make text that came from a file safe to show."""


def printable(text: object) -> str:
    """Spell out control characters and undecodable bytes, so that the text is one plain line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
