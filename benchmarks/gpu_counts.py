"""The counts of `gpu-compile` alone, for the presets' main verbs. It is quicker."""

from benchmarks.gpu_compile import check


def main() -> None:
    check(in_full=False)
