import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ENVIRONMENT, ROOT

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"^```(sh|toml|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_snippet_runs(page, tmp_path):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    commands, program = (
        "".join(text for kind, text in blocks if kind == each) for each in ("sh", "python")
    )
    for text in (text for kind, text in blocks if kind == "toml"):
        name = text.split()[1]
        assert name in commands
        (tmp_path / name).write_text(text, "utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for command in (["sh", "-ec", commands], [sys.executable, "-c", program]):
        done = subprocess.run(
            command, cwd=tmp_path, env=ENVIRONMENT | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
