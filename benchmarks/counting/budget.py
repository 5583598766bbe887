"""The time that a verb would take on an A100, calculated from its counts."""

from benchmarks.counting import cuda, ptx
from benchmarks.counting.verbs import Count

# An A100 has 108 multiprocessors at 1.41 GHz. In a cycle each starts 128 instructions,
# of which 32 can be in float64 (NVIDIA, "CUDA C++ programming guide").
_CYCLES_A_SECOND = 108 * 1.41e9
_PER_CYCLE = 128
_FLOAT64_PER_CYCLE = 32
_BYTES_A_SECOND = 2.039e12
# These are assumed, and have not been measured.
_LONG_INSTRUCTION = 10  # machine instructions for a division or a square root
_LAUNCH_SECONDS = 5e-6
_WAIT_SECONDS = 20e-6
_BUS_BYTES_A_SECOND = 10e9

EXPLANATION = f"""\
  The budgets are calculated for an A100, with nothing overlapping.
  Each conditional takes its cheaper branch.
  Kernel: each lane-step runs each PTX instruction of the loop over steps once, at the
  peak rate. That counts both sides of a branch, and one turn of a sampler.
  Other launches move their bytes at {_BYTES_A_SECOND / 1e12:.2f} TB/s.
  Assumed: {_LAUNCH_SECONDS * 1e6:.0f} us a launch, {_WAIT_SECONDS * 1e6:.0f} us a wait,
  and {_BUS_BYTES_A_SECOND / 1e9:.0f} GB/s on the bus.
  Host: this machine's processor time for a second call, pilots included."""


def budget(count: Count, lane_steps: int, host_seconds: float) -> dict[str, float]:
    """Return the seconds of each part."""
    total, log = count.total, count.log
    return {
        "kernel": lane_steps * _cycles_per_step(count) / _CYCLES_A_SECOND,
        "other launches' bytes": total.bytes / _BYTES_A_SECOND,
        "launches": total.launches * _LAUNCH_SECONDS,
        "waits": total.waits * _WAIT_SECONDS,
        "bus": (log.bytes_sent + log.bytes_read) / _BUS_BYTES_A_SECOND,
        "host": host_seconds,
    }


def _cycles_per_step(count: Count) -> float:
    """Return those of the verb's longest step, or 0 if it runs no kernel of ours."""
    programs = (cuda.compile_for_a100(program).hlo for program in count.costs)
    kernels = [kernel for hlo in programs for kernel in ptx.kernels_in(hlo)]
    if not kernels:
        return 0
    every = in_float64 = 0
    for name in ptx.step_instructions(max(kernels, key=len)):
        is_long = name.startswith(("div", "rcp", "sqrt"))
        size = _LONG_INSTRUCTION if is_long else 1
        every += size
        is_move = name.startswith(("sel", "mov", "ld", "st", "neg", "abs"))
        in_float64 += size * ("f64" in name and not is_move)
    return max(every / _PER_CYCLE, in_float64 / _FLOAT64_PER_CYCLE)
