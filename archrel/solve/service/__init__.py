"""The system in service, in continuous time."""
