"""Rescore uncertain candidates from their neighbours: the second stage of the `learned` detector."""
