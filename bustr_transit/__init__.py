"""Transit logic on NumPy and Arrow, with no Spark and no JAX."""
