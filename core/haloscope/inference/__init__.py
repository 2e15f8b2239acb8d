"""What follows from a search: the kinds of limit, and the tests of its candidates."""
