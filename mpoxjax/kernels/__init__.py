"""Pure JAX code that moves paths."""
