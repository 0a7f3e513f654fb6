"""The models that the neuLVM is compared with."""
