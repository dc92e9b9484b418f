"""A law whose coordinates come from a network, and the cost of stating that network's weights."""
