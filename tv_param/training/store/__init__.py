"""The patch store: filled once from a loader, and swept at every iteration."""
