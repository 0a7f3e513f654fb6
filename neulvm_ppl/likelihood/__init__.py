"""The likelihood with the counts summed out, as pure functions on arrays."""
