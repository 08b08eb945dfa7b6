"""TIFF: single pictures, plain pages, and ImageJ, OME and tifffile stacks."""

from jdenoise.imaging.files.tiff.reading import read
from jdenoise.imaging.files.tiff.writing import write

__all__ = ["read", "write"]
