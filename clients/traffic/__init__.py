"""Traffic engines as models for the logical process, and the real world that they try to predict."""
