"""Every row of `gpu` with few paths and no GPU. Its speeds mean nothing.

The host runs the GPU's kernels, and a C++ compiler builds the CUDA C.
"""

from benchmarks.gpu.comparison import REHEARSAL, compare


def main() -> None:
    compare(REHEARSAL)
