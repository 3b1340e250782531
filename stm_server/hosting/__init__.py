"""What the hub does for each world: waiting, leases, the wall clock, and work that is too long for one turn."""
