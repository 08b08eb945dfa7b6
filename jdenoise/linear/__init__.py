"""Linear solves, forward operators and the data term, which diffusion and restoration share."""
