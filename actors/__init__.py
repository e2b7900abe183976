"""Who does what, and when: the roles, their stores, and the Ray and simulated runtimes."""
