"""Users' copies of config.yaml name the sweep's callback here."""

from torchlqr.cli.sweeps import SweepCallback

__all__ = ["SweepCallback"]
