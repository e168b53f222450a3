"""`fit.fit_network`, the training loop under it, and their batches, checkpoints and devices."""
