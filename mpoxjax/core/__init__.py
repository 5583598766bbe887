"""Models, scenarios and their validation."""
