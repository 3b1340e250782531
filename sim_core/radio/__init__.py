"""Radios in vehicles and beside the road, which store, carry and forward messages.

It is a range model: whoever is near enough hears, after a fixed delay and with a fixed chance of loss.
"""
