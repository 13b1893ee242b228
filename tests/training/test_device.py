import pytest
import torch

from tests.helpers import plant, run_config
from torchlqr.problems.known import KnownProblem
from torchlqr.training import session as sessions


@pytest.mark.parametrize(
    ("algo", "options", "expected"),
    [
        ("single_timescale", {}, ("cpu", "fused")),
        ("single_timescale", {"engine": "fused"}, ("cpu", "fused")),
        ("single_timescale", {"engine": "torch"}, ("meta", "torch")),
        ("single_timescale", {"dtype": "float32"}, ("meta", "torch")),
        ("single_timescale", {"device": "cuda"}, ("meta", "torch")),
        ("exact_gradient", {}, ("meta", "torch")),
    ],
)
def test_auto_takes_a_gpu_only_where_no_kernel_serves(algo, options, expected, monkeypatch):
    monkeypatch.setattr(sessions, "device_named", lambda _: torch.device("meta"))  # as a GPU
    config = run_config(algo, **{"device": "auto"} | options)
    run = sessions.Session(KnownProblem.of("test", plant(), None), config)
    assert (run.env.device.type, run.engine) == expected
