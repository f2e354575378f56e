"""Decoding, atomic writing, YAML and XML trees, and tables. This package does not depend on the models."""
