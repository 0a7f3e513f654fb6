"""The equations of neurons and populations on a grid of time, and the joint NumPyro model."""
