"""``mmljax report``: the recommended analysis, as one page."""
