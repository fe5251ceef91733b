"""The default method: its plan, and the moves that the plan is made of."""
