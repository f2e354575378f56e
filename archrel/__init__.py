"""Software reliability from architecture."""
