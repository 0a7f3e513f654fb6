"""From a mode or a sampler's points to draws that allow for absent connections and for the model's error."""
