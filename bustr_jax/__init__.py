"""Models, training, evaluation and the registry."""
