"""Time steps for d/dt M(u, t) + A(u, t) + E(u, t) = 0, where E holds the terms marked as explicit."""
