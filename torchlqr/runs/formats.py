"""Moved to torchlqr.formats."""

from torchlqr.formats import *  # noqa: F403
