"""What is known before the first measurement: usual flows, and whatever history teaches."""
