"""The steps that turn cells as a file lists them into closed cells joined by planar faces."""
