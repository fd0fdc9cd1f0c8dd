"""Distribution-free credibility, conjugate pairs and limited fluctuation."""
