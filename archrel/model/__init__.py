"""The architecture, its failure laws, and its reduction to a first-order chain."""
