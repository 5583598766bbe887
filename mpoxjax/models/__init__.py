"""The published models."""

from mpoxjax.models.dinunno import DiNunno
from mpoxjax.models.rahman import Rahman

__all__ = ["DiNunno", "Rahman"]
