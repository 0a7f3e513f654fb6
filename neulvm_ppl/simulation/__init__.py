"""A network run by its population equations, neuron by neuron, or in NEST."""
