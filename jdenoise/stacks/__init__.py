"""Frames, bands or repeats of one scene, denoised together.

In the core, a stack is `(frames, *spatial, channels)` with white noise of deviation 1.
"""
