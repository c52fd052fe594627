"""The ``mne-dcm`` command."""

import argparse
import io
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from . import __version__
from .study.text import StudyError

_INCOMPLETE, _REFUSED, _INTERRUPTED = 1, 2, 130
_STATUS = (
    "The exit status is 0 if all went well, 1 if a subject or a question failed or a "
    "file could not be written, and 2 if the study was refused before any fit."
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, on ``arguments`` or else on those of the process."""
    parser = argparse.ArgumentParser(
        "mne-dcm", description="Dynamic Causal Modelling for MNE-Python."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose, add_options, action in (
        ("init", "write a commented study file", _init_options, _init),
        ("run", "carry out a study file, or resume it", _run_options, _run),
        (
            "demo",
            "simulate a small network, fit rival models and write an HTML report",
            _demo_options,
            _demo,
        ),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        add_options(command)
        command.set_defaults(action=action)
    options = parser.parse_args(arguments)
    # A name that the console cannot show must not stop a study.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.action(options, commands.choices[options.command])
    except StudyError as error:
        parser.exit(_REFUSED, f"Error: {error}\n")
    except OSError as error:
        parser.exit(_INCOMPLETE, f"Error: {error}\n")
    except KeyboardInterrupt:
        hint = " The same command resumes it." if options.command == "run" else ""
        parser.exit(_INTERRUPTED, f"\nStopped.{hint}\n")


def _init_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study",
        type=Path,
        nargs="?",
        default=Path("study.toml"),
        help="the file to write (default: %(default)s)",
    )
    parser.add_argument(
        "--example",
        action="store_true",
        help="also write simulated recordings and participants, ready to run",
    )


def _init(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    from .study.start import write_study

    path = options.study.expanduser()
    if path.suffix.lower() != ".toml":
        parser.error(f"The name must end in .toml; got {path}.")
    write_study(path, example=options.example)
    step = ", with simulated data. Next" if options.example else ". Edit it, then"
    print(f"Wrote {path}{step}: mne-dcm run {shlex.quote(str(path))}")


def _run_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _STATUS
    parser.add_argument("study", type=Path, help="the study file")
    parser.add_argument(
        "--dry-run", action="store_true", help="check everything and write nothing"
    )
    parser.add_argument(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="subjects to work on at once; -1 for all cores (default: 1)",
    )
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="fit on a Dask cluster: its address, or its scheduler file (.json)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="the folder of results (default: NAME-results, beside NAME.toml)",
    )


def _run(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if options.jobs == 0:
        parser.error("--jobs cannot be 0. Use 1, or -1 for all cores.")
    os.environ.setdefault("MPLBACKEND", "agg")  # Figures go to the report alone.

    from .study.run import run_study

    is_complete = run_study(
        options.study.expanduser(),
        out=options.out,
        n_jobs=options.jobs,
        scheduler=options.scheduler,
        dry_run=options.dry_run,
    )
    if not is_complete:
        parser.exit(_INCOMPLETE)


def _demo_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("mne-dcm-demo.html"),
        help="the report's file (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="the simulation's seed")
    parser.add_argument("--overwrite", action="store_true", help="replace the report")
    parser.add_argument("--open", action="store_true", help="show it in a browser")


def _demo(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    out = options.out.expanduser()
    if out.suffix != ".html":
        parser.error(f"--out must end in .html; got {out}.")
    if not out.parent.is_dir():
        parser.error(f"The folder {out.parent} does not exist. Create it.")
    if out.exists() and not options.overwrite:
        parser.error(f"{out} exists. Pass --overwrite, or another name with --out.")
    if options.seed < 0:
        parser.error(f"--seed must not be negative; got {options.seed}.")

    from ._demo import run_demo

    try:
        run_demo(out, options.seed, open_browser=options.open)
    except OSError as error:
        parser.exit(1, f"Could not write {out}: {error}\n")
