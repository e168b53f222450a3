"""Speed and accuracy measurements, each beside its peer in one run."""
