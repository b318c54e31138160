"""The iterate, its measured scales, and the two phases that it can be in."""
