"""Inputs that give a diagnostic with remedies. Each module lists some as CASES."""
