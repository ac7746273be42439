"""The second stage: gradient steps on the true error."""
