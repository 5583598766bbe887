"""The command that checks a machine."""

import pytest

from mpoxjax.cli.diagnosis import exact, speed


@pytest.mark.long
def test_this_machine_passes(command):
    status, out, err = command("selftest")
    assert (status, err) == (0, "")
    assert out.count(" ok\n") == len(exact.CHECKS)
    assert "diffrax on cpu" in out


@pytest.mark.parametrize("estimate", [1.1, float("nan")])
def test_a_miss_fails_the_command(estimate, command, monkeypatch):
    wrong = {"euler": lambda paths: exact.Finding(estimate, 1.0, 0.01, "gpu-xla")}
    monkeypatch.setattr(exact, "CHECKS", wrong)
    monkeypatch.setattr(speed, "speeds", list)
    status, out, _ = command("selftest")
    assert status == 1
    assert "MISS" in out
    assert "gpu-xla" in out


@pytest.mark.parametrize(("asked", "ran"), [("cpu", "cpu"), ("gpu", "gpu-threads")])
def test_it_says_which_kernels_ran(asked, ran, command, monkeypatch):
    monkeypatch.setenv("MPOXJAX_KERNELS", asked)
    monkeypatch.setattr(exact, "CHECKS", {"ssa": exact.CHECKS["ssa"]})
    monkeypatch.setattr(speed, "speeds", list)
    status, out, _ = command("selftest")
    (row,) = [line for line in out.splitlines() if line.startswith("ssa")]
    assert (status, row.split()[-2:]) == (0, [ran, "ok"])
