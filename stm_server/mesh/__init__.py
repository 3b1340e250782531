"""Links between memories. Only `carrier` knows of Zenoh, and nothing below `hub` waits or looks at a clock."""

from stm_server.mesh.hub import LinkedHub, meet

__all__ = ["LinkedHub", "meet"]
