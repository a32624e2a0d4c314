"""`python -m fracfem`."""

import sys

from fracfem.cli.main import main

sys.exit(main())
