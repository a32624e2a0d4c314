"""Figures as PNG data, if need be from a second process.

Loading matplotlib takes longer than a small case does. So the command line starts a helper that
loads it on a spare core in the meantime. This module must stay quick to import.
"""

from __future__ import annotations

import io
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_waiting: list[subprocess.Popen[bytes]] = []


def paint[*Arguments](figure: Callable[[*Arguments], Figure], *arguments: *Arguments) -> bytes:
    """The PNG of the figure that a function of this package makes."""
    if _waiting:
        with suppress(OSError):
            data = _waiting.pop().communicate(pickle.dumps((figure, arguments)))[0]
            if data.endswith(b"IEND\xaeB`\x82"):
                return data
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    file = io.BytesIO()
    FigureCanvasAgg(figure(*arguments)).print_png(file, pil_kwargs={"compress_level": 3})
    return file.getvalue()


@contextmanager
def helper() -> Iterator[None]:
    """Within the block, the first figure is drawn by a process that starts now."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], **pipes) as process:  # type: ignore[call-overload]
        _waiting.append(process)
        try:
            yield
        finally:
            _waiting.clear()
            process.kill()


def _serve() -> None:
    import gc
    import os

    gc.disable()
    import numpy as np

    from fracfem.files.pictures import plots

    line = np.arange(1.0, 3.0)
    rehearsal = plots.Picture(line[:, None], line, {"t": line})
    paint(
        plots.densities, [plots.Row("", [rehearsal], np.outer(line, [1, 1, 1]))], True
    )  # for the fonts
    figure, arguments = pickle.load(sys.stdin.buffer)
    sys.stdout.buffer.write(paint(figure, *arguments))
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
