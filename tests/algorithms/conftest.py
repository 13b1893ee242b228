import pytest

from torchlqr import jit
from torchlqr.kernels import launch


@pytest.fixture
def general_build(monkeypatch):
    """For a test of what a method learns: its plants share the kernels that serve any size."""
    for module in jit, launch:
        monkeypatch.setattr(module, "LARGEST_SPECIALISED", 0)
