"""ODE solves, steady states and linearisation."""
