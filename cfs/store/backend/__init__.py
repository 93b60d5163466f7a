"""Where packs lie, and the lock that admits one writer."""
