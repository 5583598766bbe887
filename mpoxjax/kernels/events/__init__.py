"""What acts on a path besides its flows, each behind the calls that integrators make.

Scheduled events and rules share the moves of `moves.py`.
"""
