"""Colour, noise, metrics, tiles and files."""
