"""From a part to a nonlinear program: by full discretisation, or by shooting."""
