"""A whole run, from images to the chosen model."""
