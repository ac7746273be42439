"""Saving a fit and carrying it on."""
