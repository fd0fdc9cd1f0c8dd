"""The ``rate`` command."""
