"""`python -m dtiflows` is the `dtiflows` command."""

from dtiflows.cli.app import main

if __name__ == "__main__":
    main()
