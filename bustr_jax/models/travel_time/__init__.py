"""The models, a module each. `bustr_jax.catalog` lists them."""
