"""Scenario files: what they may say, and how they become a network, a fleet and a real world."""
