"""The supervisor: it keeps a task's data, seals its history with its peers, and watches its workers."""
