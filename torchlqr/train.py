"""The trainer. See `python -m torchlqr.train --help`."""

from torchlqr.cli.main import main

if __name__ == "__main__":
    main()
