"""Numbers only: functions, quadrature, second-order derivatives and solvers."""
