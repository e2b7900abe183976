"""`pouw explorer`: live, read-only pages about a chain, for a browser on the same machine."""
