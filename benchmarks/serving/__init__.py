"""The servers and the light clients that the service's benchmarks and tests run."""
