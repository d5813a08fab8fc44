"""Policies choose the rung and the power level of each segment."""
