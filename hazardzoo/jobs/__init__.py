"""Independent pieces of work, run on any executor and kept on disk. It knows no models."""
