"""The counts of `gpu-compile`, with fewer kernels, and with no times or budgets."""

from benchmarks.gpu_compile import check


def main() -> None:
    check(in_full=False)
