"""`sigbilinear gpu`, on a simulated device with stand-ins for the kernels. Its times mean nothing."""

import dataclasses

import pytest
import torch
from simulated_cuda import SimulatedCuda

from sigbilinear.cli import gpu_report, main
from sigbilinear.kernels.cuda import trust


@pytest.fixture
def errors(monkeypatch):
    """What the check finds for an operator, if not a small difference."""
    found = {}

    def checked_error(variant):
        result = found.get(variant.operator, 1e-12)
        if isinstance(result, Exception):
            raise result
        return result

    answers = {"is_available": True, "device_count": 1, "get_device_name": "Simulated", "get_device_capability": (8, 0)}
    for name, answer in (answers | {"synchronize": None}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(trust, "checked_error", checked_error)
    monkeypatch.setattr(trust, "_has_triton", lambda: True)
    monkeypatch.setattr(trust, "_trusted", {})
    small = [dataclasses.replace(workload, runs=2, length=5) for workload in gpu_report.WORKLOADS]
    monkeypatch.setattr(gpu_report, "WORKLOADS", small)
    return found


def report(capsys, *flags):
    with SimulatedCuda():
        status = main(["gpu", "--repeats", "1", *flags])
    output = capsys.readouterr()
    rows = [line.strip("| ").split(" | ") for line in output.out.splitlines() if line.startswith("| ")]
    return status, rows, output


def test_without_a_gpu_it_says_so(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert main(["gpu"]) == 1
    output = capsys.readouterr()
    assert "There is no GPU to check" in output.err
    assert not output.out


def test_the_report_has_every_variant_and_workload(errors, capsys):
    status, rows, output = report(capsys)
    assert status == 0
    assert "Simulated, sm_80" in output.out
    assert sum(row[-1] == "ok" for row in rows) == 2 * (5 + 5 + 4 + 4)
    timed = [row for row in rows if row[3] in ("forward", "training")]
    assert len(timed) == 11
    assert all(float(cell) > 0 for row in timed for cell in row[4:7])


@pytest.mark.parametrize("fault", [0.1, float("nan"), RuntimeError("no C\ncompiler")], ids=repr)
def test_a_faulty_kernel_fails_the_command_and_is_not_timed(errors, capsys, fault):
    errors["cayley_blocks"] = fault
    status, rows, output = report(capsys)
    assert status == 1
    failed = [row[0] for row in rows if any("FAILED" in cell for cell in row)]
    assert failed == ["cayley_blocks"] * 8 + ["BilinearRNN"] * 2
    assert "10 of the checks failed" in output.err


def test_results_that_differ_from_the_cpus_are_not_timed(errors, capsys, monkeypatch):
    outputs = gpu_report._outputs
    monkeypatch.setattr(
        gpu_report, "_outputs", lambda module, u: outputs(module, u) * (1.01 if u.device.index == 0 else 1)
    )
    status, _, output = report(capsys)
    assert status == 1
    assert output.out.count("differ from the CPU's") == 11


@pytest.mark.parametrize(("flag", "value"), [("--device", "1"), ("--repeats", "0")])
def test_bad_flags_are_named(errors, capsys, flag, value):
    status, _, output = report(capsys, flag, value)
    assert status == 1
    assert f"{flag} must be" in output.err
