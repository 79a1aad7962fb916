"""The paper's figures and claims: what to measure, running it, and what it shows."""
