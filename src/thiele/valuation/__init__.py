"""The backward and forward passes, and every result that is read from them."""
