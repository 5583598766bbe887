"""Counting all that a verb would ask of a GPU, on a machine that has none.

`pretend.py` notes what runs, `sample.py` spares the host most of the paths, `cuda.py`
compiles each program for an A100, `hlo.py` reads its cost, and `verbs.py` adds them up.
"""
