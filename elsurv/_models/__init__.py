"""A file for each family. It applies the conventions of docs/conventions.md to a sample, and poses its likelihood."""
