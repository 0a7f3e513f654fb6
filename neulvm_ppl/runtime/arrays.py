"""The types of arrays in code that runs both under `jax.jit` and outside it."""

import numpy as np
from jax import Array

type AnyArray = Array | np.ndarray
type Numeric = AnyArray | float  # a plain number broadcasts
