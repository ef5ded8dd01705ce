"""What a request means for the store that it is aimed at, and carrying that out."""
