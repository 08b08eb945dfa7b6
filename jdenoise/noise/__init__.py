"""The noise model, its simulator and its estimator."""
