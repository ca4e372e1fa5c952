"""Tall models through what their rows read: a cheap surrogate, and an exact correction of it."""
