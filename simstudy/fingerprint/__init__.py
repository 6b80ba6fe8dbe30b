"""Fingerprints: hashes of a study's code and data, by which a store notices that they have changed."""
