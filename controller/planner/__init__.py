"""The planner: one algorithm for a viewer alone, and one for viewers that share a channel at a price."""
