"""The functions that users call, and the accessors that offer them on a frame."""
