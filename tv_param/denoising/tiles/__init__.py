"""An array that is too large to solve at once: its tiles, and what is known of the whole."""
