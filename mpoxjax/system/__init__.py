"""Tracing: the `System`, its equations as a graph, and what depends on what."""
