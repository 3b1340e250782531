"""The servers and the light callers that the service's benchmarks and tests run."""
