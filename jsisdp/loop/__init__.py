"""The closed loop: one step, many paths, and what they add up to."""
