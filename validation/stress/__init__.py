"""Seeded stress runs."""
