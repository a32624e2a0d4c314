"""`fracfem run`."""

import sys
from contextlib import nullcontext

from fracfem.cli.console import Console, first_rank, say, start
from fracfem.cli.options import CaseFile, Changes, Out, Overwrite, changes_from, folder_for
from fracfem.files.pictures.painter import helper
from fracfem.jobs.signals import CHECKPOINT_SECONDS


def run(
    case: CaseFile,
    /,
    *,
    out: Out = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> None:
    """Solve a case, in time or at rest. It also runs under mpiexec.

    Args:
        resume: Go on from the checkpoint in the folder, on any number of ranks, to a later end too.
        checkpoint_every: Seconds of wall time between checkpoints.
    """
    folder = folder_for(case, out, "results")
    with (
        helper() if first_rank() and "matplotlib" not in sys.modules else nullcontext(),
        Console() as console,
    ):
        start()
        from fracfem.jobs.run import run_file

        run_file(case, changes_from(changes), folder, overwrite, resume, checkpoint_every, console)
    also = ", with the curves over time in series.png" * (folder / "series.png").exists()
    say(f"The results are in {folder}, and the picture is {folder / 'density.png'}{also}")
