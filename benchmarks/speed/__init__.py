"""pdjax beside its peers, with each measurement in a pinned process of its own."""
