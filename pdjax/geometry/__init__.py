"""The mode, probes around it, and the preconditioner with its adaptation."""
