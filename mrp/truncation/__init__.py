"""Estimating what a truncation leaves out, and growing it until that is within a tolerance."""
