"""A commented study file to start from, and simulated data that suit it."""

from importlib.resources import files
from pathlib import Path

from .text import StudyError

_N_SUBJECTS = 10
# The log ratio by which attention raises the forward connection, and its SD.
_EFFECTS, _SPREAD = {"control": 0.7, "patient": 0.2}, 0.05


def write_study(path: Path, *, example: bool = False) -> None:
    """Write the study file and, for an example, its recordings and participants."""
    table, folder = path.parent / "participants.tsv", path.parent / "recordings"
    for target in (path, table, folder) if example else (path,):
        if target.exists():
            raise StudyError(f"{target} exists. Move it, or use another folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if example:
        _simulate(table, folder)
    path.write_bytes((files(__package__) / "templates" / "study.toml").read_bytes())


def _simulate(table: Path, folder: Path) -> None:
    # Writing the study file alone should not wait for these.
    import numpy as np

    from ..simulation import simulate_network

    folder.mkdir()
    rng, lines = np.random.default_rng(0), ["participant_id\tgroup"]
    for index in range(_N_SUBJECTS):
        subject, group = f"sub-{index + 1:02}", list(_EFFECTS)[index % 2]
        simulate_network(
            ["V1", "PFC"],
            forward={"V1 -> PFC": 80},
            backward={"PFC -> V1": 30},
            conditions=["rest", "attend"],
            modulations={"attend": {"V1 -> PFC": rng.normal(_EFFECTS[group], _SPREAD)}},
            random_state=index,
        ).save(folder / f"{subject}-epo.fif", verbose="error")
        lines.append(f"{subject}\t{group}")
    table.write_text("\n".join(lines) + "\n", "utf-8")
