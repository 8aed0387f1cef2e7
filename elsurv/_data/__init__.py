"""Reads and checks user input, and counts risk sets. It solves nothing."""
