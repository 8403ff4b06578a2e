"""One module or folder for each question, with its call, its work, its result and its words."""
