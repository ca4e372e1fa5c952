"""The one driver, with what every result shares: limits, summaries, ArviZ and storage."""
