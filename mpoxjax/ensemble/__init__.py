"""Grids to tasks, tasks to workers, partial results merged and stored."""
