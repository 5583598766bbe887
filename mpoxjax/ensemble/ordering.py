"""Sorting slices of paths, which is most of the cost of their quantiles."""

import numpy as np

_RUN = 256  # NumPy sorts this many values inside the registers. Past it, some processors take 14 times as long for each
_ROWS = 16  # that stay in cache together


def sorted_rows(values: np.ndarray) -> np.ndarray:
    """`numpy.sort` along the last axis, by Leighton's columnsort: four sorts of short runs."""
    length = values.shape[-1]
    if length <= _RUN:
        return np.sort(values, axis=-1)
    rows, runs = values.reshape(-1, length), -(-length // _RUN)
    ordered = np.empty((len(rows), runs * _RUN), values.dtype)
    for first in range(0, len(rows), _ROWS):
        own, part = rows[first : first + _ROWS], ordered[first : first + _ROWS]
        part[:, :length], part[:, length:] = own, np.inf
        part.reshape(-1, _RUN).sort()
        falling = part.reshape(len(part), runs, _RUN)[:, 1::2]
        falling[:] = falling[..., ::-1]
        # Dealt out in turn, every new run has nearly the same values, so each lands near its final place.
        dealt = part.reshape(len(part), _RUN, runs).transpose(0, 2, 1).copy()
        dealt.sort()
        part.reshape(len(part), _RUN, runs)[:] = dealt.transpose(0, 2, 1)
        part.reshape(-1, _RUN).sort()
        part[:, _RUN // 2 : -_RUN // 2].reshape(len(part), -1, _RUN).sort()
        if (unsure := ~(part[:, 1:] >= part[:, :-1]).all(1)).any():
            part[unsure, :length] = np.sort(own[unsure], axis=-1)
    return ordered[:, :length].reshape(values.shape)
