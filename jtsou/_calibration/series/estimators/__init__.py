"""The estimators, the solver that runs them, and the choice among them."""
