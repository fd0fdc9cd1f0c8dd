"""Claim amounts in ``rate``: nil claims and recoveries, the cap and its loading, and the tail."""
