"""`solve`: check the arguments, choose a method, run it and attach the derivative."""
