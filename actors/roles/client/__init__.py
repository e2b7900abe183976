"""The client's agent: it holds a wallet and data, posts tasks, and keeps their results."""
