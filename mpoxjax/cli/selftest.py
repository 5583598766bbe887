"""The command that checks this machine's devices, and measures their speed."""

import typer

from mpoxjax.cli.commands import explaining_failures


def selftest() -> None:
    """Check each kind of kernel on this machine against exact answers.

    It also prints the speed of the devices. The exit status is 1 if any check misses.
    """
    with explaining_failures():
        import jax

        from mpoxjax.cli.diagnosis import exact, speed

        devices = jax.local_devices()
        print(f"{len(devices)} x {devices[0].device_kind}\n")

        print(f"{'':22}{'Estimate':>12}{'Exact':>12}{'Error':>12}  Kernels")
        missed = False
        for name, check in exact.CHECKS.items():
            found = check(exact.PATHS_PER_DEVICE * len(devices))
            missed |= not found.agrees
            *numbers, kernels = found
            row = "".join(f"{number:12.6g}" for number in numbers)
            verdict = "ok" if found.agrees else "MISS"
            print(f"{name:22}{row}  {kernels:13}{verdict}", flush=True)

        print("\nMillion path-steps a second, for Rahman's model by Euler's scheme")
        for name, rate in speed.speeds():
            print(f"{name:22}{rate / 1e6:12.1f}", flush=True)
    if missed:
        raise typer.Exit(1)
