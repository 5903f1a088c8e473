"""Communicators, collective errors, signals, launchers and shared memory."""
