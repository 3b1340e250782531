"""Ad hoc distributed simulation."""
