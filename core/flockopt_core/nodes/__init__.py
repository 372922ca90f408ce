"""What a node sends and receives: the bytes of its messages, and its mailbox."""
