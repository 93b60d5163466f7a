"""Records in packs: appending them, reading them back, and storing each content once."""
