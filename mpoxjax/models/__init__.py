"""The published models."""

from mpoxjax.models.dinunno import DiNunno
from mpoxjax.models.hussain import Hussain
from mpoxjax.models.leandry import Leandry
from mpoxjax.models.liu import Liu
from mpoxjax.models.rahman import Rahman

__all__ = ["DiNunno", "Hussain", "Leandry", "Liu", "Rahman"]
