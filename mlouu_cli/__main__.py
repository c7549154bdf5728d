"""`python -m mlouu_cli` is the `mlouu` command."""

from mlouu_cli.cli.main import main

if __name__ == "__main__":
    main()
