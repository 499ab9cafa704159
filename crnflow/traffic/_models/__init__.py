"""Roads, networks, routes and corridors, declared by the public calls alone."""
