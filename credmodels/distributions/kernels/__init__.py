"""A row's distribution given its risk's level, joined to the law of that level."""
