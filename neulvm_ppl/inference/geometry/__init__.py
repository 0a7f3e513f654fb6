"""The coordinates in which fits and samplers move, and the posterior's curvature in them."""
