"""The versioned form in which models are saved and pickled."""
