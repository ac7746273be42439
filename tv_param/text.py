"""Small changes to text that is shown to users."""

import re


def without_numbers(message: str) -> str:
    """What messages that differ only in their figures have in common."""
    return re.sub(r"\d[\d.]*(e[+-]?\d+)?", "", message)


def printable(text: object) -> str:
    """Spell out control characters and undecodable bytes, so that the text is one plain line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
