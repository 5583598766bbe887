"""Counting all that a verb would ask of a GPU, on a machine that has none.

`pretend.py` notes what runs, and `sample.py` spares the host most of the paths.
`cuda.py` compiles each program for an A100, and `hlo.py` and `ptx.py` read the result.
`verbs.py` adds up a verb's counts, and `budget.py` calculates a time from them.
"""
