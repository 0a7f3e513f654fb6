"""The description of a network: its schema, its files, its priors and the table of its parameters."""
