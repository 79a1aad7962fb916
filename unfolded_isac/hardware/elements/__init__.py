"""The element models: how an element's settings give its response."""
