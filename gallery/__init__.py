"""The recipes of docs/gallery.md, and what draws them."""
