"""`fracfem frap`."""

from pathlib import Path

from fracfem.cli.console import Console, say, start
from fracfem.cli.fit import conclude, show
from fracfem.cli.options import Out, Overwrite, folder_for


def frap(
    export: Path,
    /,
    *,
    interval: float | None = None,
    cells: bool = False,
    radius: float = 1.0,
    cell_radius: float | None = None,
    tempering: float | None = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit μ and D to a microscope's raw photobleaching export, beside the fit with μ = 1.

    Args:
        export: A table of time, spot, whole cell and background; or of one cell a column. It
            begins with frames from before the bleach.
        interval: The time between frames, if the table has no times.
        cells: The columns after the time are cells, though there are only two or three.
        radius: The radius of the spot. D comes in its unit, squared, per time to the power μ.
        cell_radius: The radius of the cell. By default it follows from how much of the whole cell
            was bleached, or is five times that of the spot.
        tempering: Take the cell to be old: at rest under this rate. Without it all particles
            begin to wait at the bleach.
    """
    start()
    from fracfem.jobs.frap import frap_file, verdict

    folder = folder_for(export, out, "frap-results")
    geometry = radius, cell_radius, tempering
    with Console() as console:
        free, markov = frap_file(export, interval, cells, *geometry, folder, overwrite, console)
    for title, result in (("With μ free:", free), ("With μ = 1:", markov)):
        say(title)
        show(result)
    say(verdict(free, markov))
    conclude(folder, free, markov)
