import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import environment
from torchlqr.algorithms.shared import memory
from torchlqr.errors import is_expected

V2 = "0::/job/step", "job", "memory.max", "memory.current", "inactive_file"
V1 = (
    "5:cpu:/\n4:memory:/job/step",
    "memory/job",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    "total_inactive_file",
)


@pytest.mark.parametrize(("membership", "folder", "limit", "use", "cache"), [V1, V2])
def test_a_cgroups_limit_refuses_a_run(monkeypatch, cli, membership, folder, limit, use, cache):
    Path("membership").write_text(membership)
    for group, most in (Path(folder), "900000"), (Path(folder, "step"), "max"):
        group.mkdir(parents=True)
        for name, text in {limit: most, use: "800000", "memory.stat": f"{cache} 5000"}.items():
            (group / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(memory, "CGROUPS", Path())
    assert memory.available() == 105_000
    assert "Use fewer seeds" in cli("train", "algo=lspi").err


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_running_out_under_ulimit_ends_in_one_line():
    program = """
import resource, psutil, torch
from torchlqr.algorithms.shared import memory
from torchlqr.errors import command
limit = psutil.Process().memory_info().vms + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(memory.available())
with command():
    torch.empty(10**9)
"""
    arguments = [sys.executable, "-c", program]
    done = subprocess.run(arguments, env=environment(), capture_output=True, text=True, check=False)
    assert 0 < int(done.stdout) <= 10**8
    assert done.returncode == 1
    assert done.stderr.startswith("Error: The run does not fit in memory.")
    assert len(done.stderr.splitlines()) == 1


def test_a_library_that_does_not_fit_is_told_from_other_failures():
    assert is_expected(ImportError("libtorch_cpu.so: failed to map segment from shared object"))
    assert not is_expected(ImportError("No module named 'torch'"))
    assert not is_expected(RuntimeError("shapes do not match"))
