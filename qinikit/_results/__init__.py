"""What calls return: small read-only objects over the inference and display modules."""
