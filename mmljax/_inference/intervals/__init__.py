"""How sure? Bounds on parameters and predictions."""
