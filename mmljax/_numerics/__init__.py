"""Numbers only: functions, quadrature, jets and solvers."""
