"""Reductions for values that are on an accelerator, in a few passes over memory.

None of them rounds a sum. So their results do not depend on the order in which a device
adds, or on which other series share the array.
"""
