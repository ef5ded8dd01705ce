"""What the models of a channel share."""
