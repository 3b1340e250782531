"""All learning from history: the priors of a world, and the client that publishes its outlooks."""
