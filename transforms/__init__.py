"""GreeDi and its parts, as Beam transforms."""
