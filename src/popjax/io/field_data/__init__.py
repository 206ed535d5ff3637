"""Readers of capture histories, m-arrays, records and sites."""
