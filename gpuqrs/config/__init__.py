"""Declare every option once, and resolve what a user asks for into detector variants."""
