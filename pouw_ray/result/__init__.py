"""A task's result: its folder, its summary, and its audit."""
