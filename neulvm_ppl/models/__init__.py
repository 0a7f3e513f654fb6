"""The network, its equations, the simulators and the NumPyro model."""
