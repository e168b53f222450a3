"""The parts of the evaluate stage: a scorer for each kind of model, the metrics, and promotion."""
