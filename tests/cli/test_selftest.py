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
    wrong = {"euler": lambda paths: exact.Finding(estimate, 1.0, 0.01)}
    monkeypatch.setattr(exact, "CHECKS", wrong)
    monkeypatch.setattr(speed, "speeds", list)
    status, out, _ = command("selftest")
    assert status == 1
    assert "MISS" in out
