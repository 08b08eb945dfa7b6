"""Colour constants that the solvers and the file code share."""

# The weights of red, green and blue in luma, from ITU-R BT.601.
LUMA = (0.299, 0.587, 0.114)
