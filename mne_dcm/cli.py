"""The ``mne-dcm`` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from . import __version__


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, on ``arguments`` or else on those of the process."""
    parser = argparse.ArgumentParser(
        "mne-dcm", description="Dynamic Causal Modelling for MNE-Python."
    )
    parser.add_argument("--version", action="version", version=__version__)
    purpose = "simulate a small network, fit rival models and write an HTML report"
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help=purpose, description=purpose)
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("mne-dcm-demo.html"),
        help="the report's file (default: %(default)s)",
    )
    demo.add_argument("--seed", type=int, default=0, help="the simulation's seed")
    demo.add_argument("--overwrite", action="store_true", help="replace the report")
    demo.add_argument("--open", action="store_true", help="show it in a browser")
    options = parser.parse_args(arguments)

    out = options.out.expanduser()
    if out.suffix != ".html":
        demo.error(f"--out must end in .html; got {out}.")
    if not out.parent.is_dir():
        demo.error(f"The folder {out.parent} does not exist. Create it.")
    if out.exists() and not options.overwrite:
        demo.error(f"{out} exists. Pass --overwrite, or another name with --out.")
    if options.seed < 0:
        demo.error(f"--seed must not be negative; got {options.seed}.")

    from ._demo import run_demo

    try:
        run_demo(out, options.seed, open_browser=options.open)
    except OSError as error:
        demo.exit(1, f"Could not write {out}: {error}\n")
