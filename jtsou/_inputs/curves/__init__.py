"""Step functions of time, and forward curves from quoted products."""
