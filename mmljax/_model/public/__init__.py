"""The model's formulas as users call them, at given parameters."""
