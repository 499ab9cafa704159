"""Error-controlled steps: the rate equations as one system, and the integrator that suits it."""
