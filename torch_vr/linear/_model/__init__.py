"""What is minimised: the data, the loss, the penalty, and the certificate of a point."""
