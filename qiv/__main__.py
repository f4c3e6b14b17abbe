"""Run the command line as ``python -m qiv``."""

from qiv.outputs.cli import main

if __name__ == "__main__":
    main(prog_name="qiv")
