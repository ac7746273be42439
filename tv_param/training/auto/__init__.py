"""Training of the automatic model on made-up scenes: first its meter, then its features."""
