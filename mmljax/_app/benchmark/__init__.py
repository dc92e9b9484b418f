"""``mmljax benchmark``: the speed and the risk of Weibull estimators, with answers checked."""
