"""How a compiled program is minimised. Internal: use the names in `lipopt`."""
