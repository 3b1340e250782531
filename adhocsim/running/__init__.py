"""Runs a scenario: its server, its fleet and its real world, and the files that come of it."""
