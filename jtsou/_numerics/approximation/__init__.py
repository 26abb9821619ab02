"""Elementary functions, quadrature, and adaptive interpolation of densities."""
