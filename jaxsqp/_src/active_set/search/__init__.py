"""Globalisation: from a direction to an acceptable point."""
