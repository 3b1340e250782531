"""Road networks, arrivals, engines and file formats. Nothing here opens a socket."""
