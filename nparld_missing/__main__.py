"""Run the CLI as `python -m nparld_missing`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
