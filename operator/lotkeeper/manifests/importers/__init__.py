"""Reads lots from LotMan and Pelican, and writes them back as LotMan's JSON."""
