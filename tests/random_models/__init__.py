"""Small random models, run at default settings against answers that share none of our steps."""
