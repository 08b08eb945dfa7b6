"""Data, losses, fitting, configs, checkpoints and sharding. Models are only callable pytrees here."""
