"""The types of values over sites."""

import numpy as np

type Array = np.ndarray
type Values = float | np.ndarray
"""One value a site, or one for all."""
type Selection = np.ndarray | slice | int
"""Some of the sites."""
