"""The steps from a reader's RawSpikes to a Recording. They are the same for every format."""
