"""What every other package builds on: pytree modules, the denoiser interface and input checks."""
