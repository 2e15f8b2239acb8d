"""The files that spectrum analysers and network analysers write."""
