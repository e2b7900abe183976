"""The verifier: it replays the iterations behind blocks, audits and inquiries."""
