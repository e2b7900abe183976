"""The roles on Ray. Only this package imports it."""
