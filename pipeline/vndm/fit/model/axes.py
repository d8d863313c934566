"""Array types of the fit, with the symbols of docs/method.md.

| Axis | One entry per |
| --- | --- |
| control | spatial basis function B_c |
| dof | control and xyz, flattened |
| coordinate | vector of the `WhitenedBasis` |
| knot | temporal spline T_j |
| instant | image, or frame of one plane's tags |
| datum | tag position or image cell; it gives two residuals |
| cell | block of 2 x 2 pixels |
"""

import numpy as np
from jaxtyping import Float

Controls = Float[np.ndarray, "control 3 knot"]  # d
Coefficients = Float[np.ndarray, "coordinate knot"]  # d in the whitened basis
Hessian = Float[np.ndarray, "dof dof"]  # H
TimeFunction = Float[np.ndarray, " knot"]  # such as a(t)
TimeWeights = Float[np.ndarray, "instant knot"]  # T_j(t)
