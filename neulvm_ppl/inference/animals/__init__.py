"""Inference over many animals, from the likelihood that each one's fit has left."""
