"""Model files, and the classes that a file may name."""
