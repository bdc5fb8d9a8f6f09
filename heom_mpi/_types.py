"""Type names shared by the whole package."""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
ArrayFunction = Callable[[Array], Array]
