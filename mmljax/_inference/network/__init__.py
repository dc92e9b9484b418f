"""Networks that pay for their weights."""
