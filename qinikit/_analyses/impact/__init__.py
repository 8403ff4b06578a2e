"""`impact`: what changes if one policy takes the place of another."""
