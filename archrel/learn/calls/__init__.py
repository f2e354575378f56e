"""Learns a model of calls from call trees: operations, retries, fallbacks, and what callers survive.

An *execution* is one call of an operation as that operation saw it, and is a node of a call tree. An
*attempt* is one request from a caller to a callee, its *target*. A *call* is an attempt together with its
retries. A caller's *policy* is what it does when a call fails.
"""
