"""What the user states: the system, the cost, the constraints and the ambiguity set."""
