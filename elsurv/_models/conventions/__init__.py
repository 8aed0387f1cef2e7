"""The rules for the edges of the data, each written once. See docs/conventions.md."""
