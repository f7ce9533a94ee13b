"""Declare every option once, and resolve what a user asks for into detector variants.

`options` explains how an option is declared. The declarations are in `specs` (what a job does) and `cluster` (where it
runs).
"""
