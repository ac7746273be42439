"""Denoising a user's array: its channels, its pages and its volumes."""
