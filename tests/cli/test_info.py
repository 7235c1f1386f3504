import pytest
import torch

import ctorch
from ctorch.cli import main
from ctorch.operators import backends, portable, selfcheck

CPU = torch.device("cpu")
# Each kernel, with the positions of the arguments that it writes.
OUTPUTS = {
    "project": [1],
    "backproject": [1],
    "ray_gradient": [2],
    "log_transmission": [3, 4],
    "sum_over_energies": [3],
    "sum_over_rays": [3],
    "total_variation": [6, 7],
}


def spoil(monkeypatch, kernel, output, factor):
    """Makes one result of the portable back end wrong, with the compiled kernels for speed."""
    compiled = backends.cpu_backend()

    def stand_in(name):
        def run(*arguments):
            with backends.forced(compiled):
                backends.call(name, *arguments)
            if name == kernel:
                arguments[output].mul_(factor)

        return run

    for name in OUTPUTS:
        monkeypatch.setattr(portable, name, stand_in(name))


def lines_of(capsys):
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_reports_the_installation_and_passes_on_every_back_end(capsys):
    assert main(["info"]) == 0
    text = "\n".join(lines_of(capsys))
    assert f"ctorch {ctorch.__version__}" in text and f"PyTorch {torch.__version__}" in text
    assert f"instruction set {backends.cpu_backend()}" in text
    assert f"threads {torch.get_num_threads()}" in text
    assert ("CUDA kernels built" in text) == backends.is_built("cuda")
    for name in (*backends.instruction_sets(), "portable"):
        assert f"{name} on cpu ok" in text


@pytest.mark.parametrize(("kernel", "output"), [(k, i) for k in OUTPUTS for i in OUTPUTS[k]])
def test_the_check_notices_a_small_error_in_any_result(monkeypatch, kernel, output):
    spoil(monkeypatch, kernel, output, 1.001)
    failures = selfcheck.check("portable", CPU).failures
    assert failures and all("relative error of 1.0e-03" in failure for failure in failures)


def test_a_wrong_back_end_fails_the_command_and_is_named(monkeypatch, capsys):
    spoil(monkeypatch, "sum_over_rays", 3, float("nan"))
    assert main(["info"]) == 1
    lines = lines_of(capsys)
    assert "portable on cpu FAILED" in lines
    assert "the sum over rays in torch.float32 has a relative error of nan" in lines
    assert any(line.startswith("baseline on cpu ok") for line in lines)


def test_a_missing_back_end_fails_the_command_with_the_remedy(monkeypatch, capsys):
    monkeypatch.setattr(selfcheck, "targets", lambda: [("absent", CPU)])
    assert main(["info"]) == 1
    assert "pip install" in lines_of(capsys)[-1]
