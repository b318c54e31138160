"""The KKT solver that the interior method and the derivative share."""
