"""One call from start to end: fits, choices between them, decisions and advice."""
