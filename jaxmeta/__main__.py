"""`python -m jaxmeta` is the `jaxmeta` command."""

from ._cli.main import command

if __name__ == "__main__":
    raise SystemExit(command())
