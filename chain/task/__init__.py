"""A task from definition to conclusion: its data, schedule, messages and history."""
