"""A road graph as numbered links, turns and cells, before anything is declared on them."""
