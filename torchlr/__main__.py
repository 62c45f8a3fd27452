"""`python -m torchlr` is the command line."""

from torchlr.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
