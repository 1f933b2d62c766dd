"""`python -m mhcli`."""

from mhcli.cli.main import main

if __name__ == "__main__":
    main()
