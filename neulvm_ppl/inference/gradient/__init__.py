"""The default fit: the mode of the Gaussian filter's posterior, found by gradients, and the curvature there."""
