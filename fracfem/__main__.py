"""`python -m fracfem`."""

import sys

from fracfem.cli.main import script

sys.exit(script())
