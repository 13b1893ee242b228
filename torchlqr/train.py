"""The trainer. See `python -m torchlqr.train --help`."""

from torchlqr.training.cli import main

if __name__ == "__main__":
    main()
