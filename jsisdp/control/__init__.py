"""From a problem to a plan, and from plans to a closed loop."""
