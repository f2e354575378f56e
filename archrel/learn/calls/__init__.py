"""From call trees to a model of calls: operations, retries, fallbacks, and what callers survive."""
