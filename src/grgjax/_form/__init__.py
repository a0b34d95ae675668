"""From the pytrees and functions of a user to the flat standard form, and back."""
