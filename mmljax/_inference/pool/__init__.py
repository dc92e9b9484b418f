"""Related groups, whose parameters are drawn from one population."""
