"""From spikes and a network to a fit or a posterior, with the checks of both."""
