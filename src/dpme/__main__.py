"""`python -m dpme`, the same as the `dpme` command."""

from dpme.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
