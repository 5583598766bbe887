"""The public verbs on a real GPU, beside the CPU, diffrax and hand-written CUDA C.

It takes under 8 minutes. The CUDA C needs CuPy.
"""

from benchmarks.gpu.comparison import REAL, compare


def main() -> None:
    compare(REAL)
