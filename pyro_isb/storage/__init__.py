"""The file format of a saved bridge."""
