"""Training of the automatic model on made-up scenes: its meter, its features, then volumes."""
