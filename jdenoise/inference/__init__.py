"""The way of an image through `denoise`."""
