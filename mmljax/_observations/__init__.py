"""Users' data, its checks, censoring schemes and statuses."""
