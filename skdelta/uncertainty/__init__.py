"""How wide intervals should be, and how errors go together."""
