"""Draw paths of a model, and Monte Carlo estimates from them."""
