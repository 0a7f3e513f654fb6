"""One module per format. Each returns a RawSpikes, which `read` checks and converts."""
