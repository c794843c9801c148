"""Monte Carlo campaigns: flying many samples, here or on a cluster, and keeping their rows."""
