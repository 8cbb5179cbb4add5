"""What a title is, whatever its manifest."""
