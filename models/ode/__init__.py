"""The integrator and the systems of differential equations."""
