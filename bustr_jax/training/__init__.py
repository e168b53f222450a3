"""The one training loop, and the batches, checkpoints and devices that it runs on."""
